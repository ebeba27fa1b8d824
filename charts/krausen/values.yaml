# docs/kubernetes.md explains these.

image:
  # Build the image with `make image`, push it to your registry, and name it here.
  repository: krausen
  # A tag, or a digest that starts with sha256:. Empty means the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent
  # Names of Secrets.
  pullSecrets: []

logLevel: info

# For every pod. coordinator, operator and pool each take these two as well. Those of pool go on all solvers.
podLabels: {}
podAnnotations: {}

tokens:
  # A Secret with the keys client-token and solver-token. Empty means generated tokens, which upgrades keep.
  # Set it wherever the chart is rendered without the cluster, as by Argo CD: each rendering would make new ones.
  existingSecret: ""

tls:
  # A Secret with tls.crt, tls.key and ca.crt, for the name krausen-coordinator. Empty means no TLS.
  existingSecret: ""

tenants:
  # A Secret whose key `tokens` has lines of TENANT TOKEN. A change of it needs no restart.
  existingSecret: ""
  # Accept the tokens of service accounts. An account's namespace is its tenant.
  tokenReview:
    enabled: false
    audience: krausen
    # Empty means all.
    namespaces: []
  # Each quota has any of maxQueued, maxRunning, maxSessions and weight.
  quotas:
    default: {}
    byTenant: {}

coordinator:
  # A Secret with a postgresql:// URL. Empty means SQLite on the volume below.
  database:
    existingSecret: ""
    key: url
  # Unset, it is 2 with a database and 1 without. Only a database allows more than 1.
  replicas: null
  # For jobs that set none. 0 means no deadline.
  defaultDeadlineSeconds: 0
  # For each tenant.
  queueLimit: 1000
  retentionSeconds: 604800
  # Control sessions: how many may be open, and when one without steps expires.
  sessions: {limit: 100, idleSeconds: 86400}
  storage:
    size: 5Gi
    # Empty means the cluster's default. SQLite needs a block or local volume, not NFS.
    className: ""
    existingClaim: ""
  # Here and below, there is no limit on the CPU unless you add limits.cpu.
  resources:
    requests: {cpu: 250m, memory: 256Mi}
    limits: {memory: 2Gi}
  # nodeSelector, tolerations, affinity, topologySpreadConstraints and priorityClassName, as in a Pod.
  placement: {}

operator:
  replicas: 1
  # Whose jobs it runs, besides those of the release's namespace. Each namespace is a tenant, and must exist.
  namespaces: []
  allNamespaces: false
  resources:
    requests: {cpu: 50m, memory: 256Mi}
    limits: {memory: 2Gi}
  placement: {}

# The SolverPool named default.
pool:
  enabled: true
  minReplicas: 0
  maxReplicas: 4
  cooldownSeconds: 300
  resources:
    requests: {cpu: "1", memory: 512Mi}
    limits: {memory: 4Gi}
  placement: {}

rbac:
  # Add Krausen's kinds to the ClusterRoles view, edit and admin.
  aggregate: true

results:
  # Who may ask the operator for a result that no ConfigMap holds. It answers only those who can also read the job.
  readers:
    - {kind: Group, name: "system:authenticated"}

# The pods of the release's own namespace are always let in. These are NetworkPolicy peers to add to them.
networkPolicy:
  enabled: true
  # Who may reach the coordinator's gRPC port, where they still need a token.
  clients:
    - namespaceSelector: {}
  # Who may reach the metrics.
  scrapers:
    - namespaceSelector: {}
  # What the coordinator may call, when it uses them. No peers means any host.
  database: {ports: [5432], peers: []}
  # Policies see the API server's own port, not its Service's. The peers are also who may ask the operator for results.
  apiServer: {ports: [443, 6443, 8443], peers: []}

# The first two need the Prometheus Operator. The labels are those by which your Prometheus or Grafana selects objects.
monitoring:
  serviceMonitor:
    enabled: false
    interval: 15s
    labels: {}
  prometheusRule:
    enabled: false
    labels: {}
  dashboard:
    enabled: false
    labels: {grafana_dashboard: "1"}
