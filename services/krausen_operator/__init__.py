"""The Kubernetes operator: it turns job resources into the coordinator's jobs, and SolverPools into Deployments.

- `command` starts it and waits for leader election. `manager` is the loop that calls the reconcilers.
- `jobs` and `pools` hold the two reconcilers. `kinds` has all that differs between the kinds of job.
- `background` runs what is slow on other threads, and `confinement` reads users' files in other processes.
- `results` gets a result to whoever may read its job. `self_test` is what `helm test` runs.
- `coordinator` is its view of the coordinator, and `kube` its view of the API server. `workloads` sees the Pods.
- `resources` has the schemas, from which `crds` makes the definitions. `permissions` lists what it may do.

It serves its own namespace and those in KRAUSEN_NAMESPACES. An installation gives it:

- The settings KRAUSEN_SERVER (HOST:PORT), KRAUSEN_TOKEN (the client token), KRAUSEN_TLS_CA (if there is TLS),
  KRAUSEN_HTTP ([::]:9401), KRAUSEN_RETENTION (the coordinator's), and KRAUSEN_NAME (its Pod's name, with which it
  holds the Lease `krausen-operator`). A replica that waits for the Lease is ready too, so a rolling update goes on.
- A writable temporary folder, in which files are read.
- KRAUSEN_RESULTS ([::]:9403), behind the port `results` of a Service `krausen-results`.
- A mounted service account, which also tells it the namespace, bound to a Role of `permissions.RULES`, and in
  the other namespaces to `permissions.TENANT_RULES`.
- A core/v1 PodTemplate named `krausen-solver`, whose first container is the solver. It has all that solvers share:
  image, command, coordinator's address, token, CA, volumes, probes and security context. The operator adds the labels
  `app.kubernetes.io/name: krausen`, `app.kubernetes.io/component: solver` and `krausen.dev/pool`, the variables
  KRAUSEN_NAME and KRAUSEN_POOL, and the pool's resources and placement. A change of the template rolls every pool.
"""
