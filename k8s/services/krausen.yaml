# Made by `make manifests` from charts/krausen.
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: krausen-coordinator
  namespace: "krausen"
  labels:
    app.kubernetes.io/name: krausen
    app.kubernetes.io/component: coordinator
    app.kubernetes.io/instance: "krausen"
    app.kubernetes.io/version: "0.1.0"
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: krausen
      app.kubernetes.io/component: coordinator
  policyTypes: [Ingress, Egress]
  ingress:
    - ports:
        - port: http
      from:
        - podSelector: {}
        - namespaceSelector: {}
    - ports:
        - port: 50051
      from:
        - podSelector: {}
        - namespaceSelector: {}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: krausen-operator
  namespace: "krausen"
  labels:
    app.kubernetes.io/name: krausen
    app.kubernetes.io/component: operator
    app.kubernetes.io/instance: "krausen"
    app.kubernetes.io/version: "0.1.0"
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: krausen
      app.kubernetes.io/component: operator
  policyTypes: [Ingress]
  ingress:
    - ports:
        - port: http
      from:
        - podSelector: {}
        - namespaceSelector: {}
    - ports:
        - port: results
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: krausen-solver
  namespace: "krausen"
  labels:
    app.kubernetes.io/name: krausen
    app.kubernetes.io/component: solver
    app.kubernetes.io/instance: "krausen"
    app.kubernetes.io/version: "0.1.0"
spec:
  podSelector:
    matchLabels:
      app.kubernetes.io/name: krausen
      app.kubernetes.io/component: solver
  policyTypes: [Ingress, Egress]
  ingress:
    - ports:
        - port: http
      from:
        - podSelector: {}
        - namespaceSelector: {}
  egress:
    - ports:
        - port: 50051
      to:
        - podSelector:
            matchLabels:
              app.kubernetes.io/name: krausen
              app.kubernetes.io/component: coordinator
    # DNS may be a pod or a cache on the node.
    - ports:
        - {port: 53, protocol: UDP}
        - {port: 53, protocol: TCP}
---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: krausen-operator
  namespace: "krausen"
  labels:
    app.kubernetes.io/name: krausen
    app.kubernetes.io/component: operator
    app.kubernetes.io/instance: "krausen"
    app.kubernetes.io/version: "0.1.0"
---
# The coordinator reloads it, so a change of the quotas restarts nothing.
apiVersion: v1
kind: ConfigMap
metadata:
  name: krausen-quotas
  namespace: "krausen"
  labels:
    app.kubernetes.io/name: krausen
    app.kubernetes.io/component: quotas
    app.kubernetes.io/instance: "krausen"
    app.kubernetes.io/version: "0.1.0"
data:
  quotas.json: "{\"default\":{},\"tenants\":{}}"
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: krausen-view-krausen
  labels:
    app.kubernetes.io/name: krausen
    app.kubernetes.io/component: view
    app.kubernetes.io/instance: "krausen"
    app.kubernetes.io/version: "0.1.0"
    rbac.authorization.k8s.io/aggregate-to-view: "true"
rules:
  - apiGroups: [krausen.dev]
    resources: [optimalcontroljobs, fitjobs, studyjobs, solverpools, optimalcontroljobs/status, fitjobs/status, studyjobs/status, solverpools/status]
    verbs: [get, list, watch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: krausen-edit-krausen
  labels:
    app.kubernetes.io/name: krausen
    app.kubernetes.io/component: edit
    app.kubernetes.io/instance: "krausen"
    app.kubernetes.io/version: "0.1.0"
    rbac.authorization.k8s.io/aggregate-to-edit: "true"
rules:
  - apiGroups: [krausen.dev]
    resources: [optimalcontroljobs, fitjobs, studyjobs, solverpools]
    verbs: [create, update, patch, delete, deletecollection]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  labels:
    app.kubernetes.io/component: operator
    app.kubernetes.io/instance: krausen
    app.kubernetes.io/name: krausen
    app.kubernetes.io/version: 0.1.0
  name: krausen-operator
  namespace: krausen
rules:
  - apiGroups: [krausen.dev]
    resources: [optimalcontroljobs, fitjobs, studyjobs]
    verbs: [get, list, watch, delete]
  - apiGroups: [krausen.dev]
    resources: [solverpools]
    verbs: [list, watch]
  - apiGroups: [krausen.dev]
    resources: [optimalcontroljobs/status, fitjobs/status, studyjobs/status, solverpools/status]
    verbs: [update]
  - apiGroups: ['']
    resources: [configmaps]
    verbs: [get, create]
  - apiGroups: ['']
    resources: [events]
    verbs: [create]
  - apiGroups: [krausen.dev]
    resources: [optimalcontroljobs, fitjobs, studyjobs]
    verbs: [patch]
  - apiGroups: [krausen.dev]
    resources: [solverpools]
    verbs: [get, patch]
  - apiGroups: [apps]
    resources: [deployments]
    verbs: [get, list, watch, create, update, delete]
  - apiGroups: ['']
    resources: [pods]
    verbs: [list, watch, patch]
  - apiGroups: ['']
    resources: [events]
    verbs: [list, watch]
  - apiGroups: ['']
    resourceNames: [krausen-solver]
    resources: [podtemplates]
    verbs: [list, watch]
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [create]
  - apiGroups: [coordination.k8s.io]
    resourceNames: [krausen-operator]
    resources: [leases]
    verbs: [get, update, delete]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  labels:
    app.kubernetes.io/component: results
    app.kubernetes.io/instance: krausen
    app.kubernetes.io/name: krausen
    app.kubernetes.io/version: 0.1.0
  name: krausen-results
  namespace: krausen
rules:
  - {apiGroups: [""], resources: [services/proxy], resourceNames: ["krausen-results:results"], verbs: [get]}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  labels:
    app.kubernetes.io/component: operator
    app.kubernetes.io/instance: krausen
    app.kubernetes.io/name: krausen
    app.kubernetes.io/version: 0.1.0
  name: krausen-operator
  namespace: krausen
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: krausen-operator}
subjects:
  - kind: ServiceAccount
    name: krausen-operator
    namespace: krausen
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  labels:
    app.kubernetes.io/component: results
    app.kubernetes.io/instance: krausen
    app.kubernetes.io/name: krausen
    app.kubernetes.io/version: 0.1.0
  name: krausen-results
  namespace: krausen
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: krausen-results}
subjects:
  - kind: Group
    name: system:authenticated
---
apiVersion: v1
kind: Service
metadata:
  name: krausen-coordinator
  namespace: "krausen"
  labels:
    app.kubernetes.io/name: krausen
    app.kubernetes.io/component: coordinator
    app.kubernetes.io/instance: "krausen"
    app.kubernetes.io/version: "0.1.0"
spec:
  selector:
    app.kubernetes.io/name: krausen
    app.kubernetes.io/component: coordinator
  ports:
    - {name: grpc, port: 50051, targetPort: grpc, protocol: TCP}
---
# `krausen jobs fetch ocj/NAME` reaches it through the API server's proxy.
apiVersion: v1
kind: Service
metadata:
  name: krausen-results
  namespace: "krausen"
  labels:
    app.kubernetes.io/name: krausen
    app.kubernetes.io/component: results
    app.kubernetes.io/instance: "krausen"
    app.kubernetes.io/version: "0.1.0"
spec:
  selector:
    app.kubernetes.io/name: krausen
    app.kubernetes.io/component: operator
  ports:
    - {name: results, port: 9403, targetPort: results, protocol: TCP}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: krausen-coordinator
  namespace: "krausen"
  labels:
    app.kubernetes.io/name: krausen
    app.kubernetes.io/component: coordinator
    app.kubernetes.io/instance: "krausen"
    app.kubernetes.io/version: "0.1.0"
spec:
  replicas: 1
  # The store has one writer, so the old pod ends before the new one starts.
  strategy:
    type: Recreate
  selector:
    matchLabels:
      app.kubernetes.io/name: krausen
      app.kubernetes.io/component: coordinator
  template:
    metadata:
      labels:
        app.kubernetes.io/component: coordinator
        app.kubernetes.io/instance: krausen
        app.kubernetes.io/name: krausen
        app.kubernetes.io/version: 0.1.0
    spec:
      automountServiceAccountToken: false
      # A Service named krausen-* would otherwise become KRAUSEN_* variables, which are settings.
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: coordinator
          image: "krausen:0.1.0"
          imagePullPolicy: IfNotPresent
          # The operator passes these last words on.
          terminationMessagePolicy: FallbackToLogsOnError
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          command: [krausen-coordinator]
          startupProbe:
            httpGet: {path: /livez, port: http}
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 150
          livenessProbe:
            httpGet: {path: /livez, port: http}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 5
            timeoutSeconds: 5
          resources:
            limits:
              memory: 2Gi
            requests:
              cpu: 250m
              memory: 256Mi
          ports:
            - {name: grpc, containerPort: 50051, protocol: TCP}
            - {name: http, containerPort: 9400, protocol: TCP}
          env:
            - {name: KRAUSEN_LISTEN, value: "[::]:50051"}
            - {name: KRAUSEN_HTTP, value: "[::]:9400"}
            - {name: KRAUSEN_LOG_LEVEL, value: "info"}
            - {name: KRAUSEN_STORE, value: /var/lib/krausen/jobs.db}
            - {name: KRAUSEN_QUEUE_LIMIT, value: "1000"}
            - {name: KRAUSEN_RETENTION, value: "604800"}
            - {name: KRAUSEN_SESSION_LIMIT, value: "100"}
            - {name: KRAUSEN_SESSION_IDLE, value: "86400"}
            - {name: KRAUSEN_QUOTAS_FILE, value: /etc/krausen/quotas/quotas.json}
            - name: KRAUSEN_CLIENT_TOKEN
              valueFrom:
                secretKeyRef: {name: "krausen-tokens", key: client-token}
            - name: KRAUSEN_SOLVER_TOKEN
              valueFrom:
                secretKeyRef: {name: "krausen-tokens", key: solver-token}
          # Whole folders, since the kubelet does not update a file that is mounted alone.
          volumeMounts:
            - {name: store, mountPath: /var/lib/krausen}
            - {name: tmp, mountPath: /tmp}
            - {name: quotas, mountPath: /etc/krausen/quotas, readOnly: true}
      volumes:
        - name: store
          persistentVolumeClaim:
            claimName: "krausen-store"
        - name: tmp
          emptyDir: {}
        - name: quotas
          configMap:
            name: krausen-quotas
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: krausen-operator
  namespace: "krausen"
  labels:
    app.kubernetes.io/name: krausen
    app.kubernetes.io/component: operator
    app.kubernetes.io/instance: "krausen"
    app.kubernetes.io/version: "0.1.0"
spec:
  # A Lease keeps all but one of them waiting.
  replicas: 1
  strategy:
    type: RollingUpdate
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  selector:
    matchLabels:
      app.kubernetes.io/name: krausen
      app.kubernetes.io/component: operator
  template:
    metadata:
      labels:
        app.kubernetes.io/component: operator
        app.kubernetes.io/instance: krausen
        app.kubernetes.io/name: krausen
        app.kubernetes.io/version: 0.1.0
    spec:
      serviceAccountName: krausen-operator
      # A Service named krausen-* would otherwise become KRAUSEN_* variables, which are settings.
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 65532
        runAsGroup: 65532
        fsGroup: 65532
        seccompProfile:
          type: RuntimeDefault
      containers:
        - name: operator
          image: "krausen:0.1.0"
          imagePullPolicy: IfNotPresent
          # The operator passes these last words on.
          terminationMessagePolicy: FallbackToLogsOnError
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
          command: [krausen-operator]
          startupProbe:
            httpGet: {path: /livez, port: http}
            periodSeconds: 2
            timeoutSeconds: 2
            failureThreshold: 150
          livenessProbe:
            httpGet: {path: /livez, port: http}
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 5
            timeoutSeconds: 5
          resources:
            limits:
              memory: 2Gi
            requests:
              cpu: 50m
              memory: 256Mi
          ports:
            - {name: http, containerPort: 9401, protocol: TCP}
            - {name: results, containerPort: 9403, protocol: TCP}
          env:
            - {name: KRAUSEN_SERVER, value: "krausen-coordinator:50051"}
            - {name: KRAUSEN_HTTP, value: "[::]:9401"}
            - {name: KRAUSEN_RESULTS, value: "[::]:9403"}
            - {name: KRAUSEN_LOG_LEVEL, value: "info"}
            - {name: KRAUSEN_RETENTION, value: "604800"}
            - name: KRAUSEN_NAME
              valueFrom:
                fieldRef: {fieldPath: metadata.name}
            - name: KRAUSEN_TOKEN
              valueFrom:
                secretKeyRef: {name: "krausen-tokens", key: client-token}
          volumeMounts:
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: tmp
          emptyDir: {}
---
# The operator makes each pool's pods from this, and adds the pool's resources and placement.
apiVersion: v1
kind: PodTemplate
metadata:
  name: krausen-solver
  namespace: "krausen"
  labels:
    app.kubernetes.io/name: krausen
    app.kubernetes.io/component: solver
    app.kubernetes.io/instance: "krausen"
    app.kubernetes.io/version: "0.1.0"
template:
  metadata:
    labels:
      app.kubernetes.io/component: solver
      app.kubernetes.io/instance: krausen
      app.kubernetes.io/name: krausen
      app.kubernetes.io/version: 0.1.0
  spec:
    automountServiceAccountToken: false
    # Longer than KRAUSEN_DRAIN_SECONDS.
    terminationGracePeriodSeconds: 30
    # A Service named krausen-* would otherwise become KRAUSEN_* variables, which are settings.
    enableServiceLinks: false
    securityContext:
      runAsNonRoot: true
      runAsUser: 65532
      runAsGroup: 65532
      fsGroup: 65532
      seccompProfile:
        type: RuntimeDefault
    containers:
      - name: solver
        image: "krausen:0.1.0"
        imagePullPolicy: IfNotPresent
        # The operator passes these last words on.
        terminationMessagePolicy: FallbackToLogsOnError
        securityContext:
          allowPrivilegeEscalation: false
          readOnlyRootFilesystem: true
          capabilities:
            drop: [ALL]
        command: [krausen-solver]
        startupProbe:
          httpGet: {path: /livez, port: http}
          periodSeconds: 2
          timeoutSeconds: 2
          failureThreshold: 150
        livenessProbe:
          httpGet: {path: /livez, port: http}
          timeoutSeconds: 5
          failureThreshold: 6
        readinessProbe:
          httpGet: {path: /readyz, port: http}
          periodSeconds: 5
          timeoutSeconds: 5
        ports:
          - {name: http, containerPort: 9402, protocol: TCP}
        env:
          - {name: KRAUSEN_COORDINATOR, value: "krausen-coordinator:50051"}
          - {name: KRAUSEN_HTTP, value: "[::]:9402"}
          - {name: KRAUSEN_LOG_LEVEL, value: "info"}
          - {name: KRAUSEN_DRAIN_SECONDS, value: "25"}
          - name: KRAUSEN_SOLVER_TOKEN
            valueFrom:
              secretKeyRef: {name: "krausen-tokens", key: solver-token}
        volumeMounts:
          - {name: tmp, mountPath: /tmp}
    volumes:
      - name: tmp
        emptyDir: {}
---
apiVersion: krausen.dev/v1alpha1
kind: SolverPool
metadata:
  name: default
  namespace: "krausen"
  labels:
    app.kubernetes.io/name: krausen
    app.kubernetes.io/component: pool
    app.kubernetes.io/instance: "krausen"
    app.kubernetes.io/version: "0.1.0"
spec:
  cooldownSeconds: 300
  maxReplicas: 4
  minReplicas: 0
  resources:
    limits:
      memory: 4Gi
    requests:
      cpu: "1"
      memory: 512Mi
