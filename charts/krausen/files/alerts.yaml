# Prometheus rules, usable as they are. They expect the scrape jobs krausen-coordinator and krausen-operator.
# The chart narrows every selector that starts with job="krausen- to its own namespace.
groups:
  - name: krausen
    rules:
      - alert: KrausenCoordinatorDown
        expr: absent(up{job="krausen-coordinator"} == 1)
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The coordinator is down.
          description: Prometheus has reached no coordinator for 5 minutes. No job can be submitted, run or fetched.
          runbook: docs/runbook.md#krausencoordinatordown

      - alert: KrausenNoLeader
        expr: max by (namespace) (krausen_leader{job="krausen-coordinator"}) == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: No coordinator leads.
          description: Coordinators are up, but none has led for a minute. No job can be submitted, run or fetched.
          runbook: docs/runbook.md#krausennoleader

      - alert: KrausenOperatorDown
        expr: absent(up{job="krausen-operator"} == 1)
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The operator is down.
          description: Prometheus has reached no operator for 10 minutes. kubectl jobs wait, and the pool keeps its size.
          runbook: docs/runbook.md#krausenoperatordown

      - alert: KrausenOperatorFailing
        expr: sum by (namespace, kind) (rate(krausen_operator_errors_total{job="krausen-operator"}[5m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: The operator keeps failing.
          description: Its {{ $labels.kind }} steps have been failing for 15 minutes.
          runbook: docs/runbook.md#krausenoperatorfailing

      - alert: KrausenOperatorCutOff
        expr: |
          max by (namespace) (krausen_operator_coordinator_up{job="krausen-operator"}) == 0
          and max by (namespace) (up{job="krausen-coordinator"}) == 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The operator cannot use the coordinator.
          description: Both are up, but no active operator has had an answer from the coordinator for 10 minutes.
          runbook: docs/runbook.md#krausenoperatorcutoff

      - alert: KrausenNoSolvers
        expr: |
          max by (namespace) (krausen_solvers_wanted{job="krausen-coordinator"}) > 0
          and max by (namespace) (krausen_solvers_connected{job="krausen-coordinator"}) == 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: Jobs are waiting and no solver is connected.
          description: The coordinator has had work and no solver for 10 minutes.
          runbook: docs/runbook.md#krausennosolvers

      - alert: KrausenQueueBacklog
        expr: |
          max by (namespace) (krausen_queue_depth{job="krausen-coordinator"}) > 0
          and max by (namespace) (krausen_solvers_connected{job="krausen-coordinator"}) > 0
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: The solvers do not keep up with the queue.
          description: The queue has not been empty for 30 minutes. It holds {{ $value }} now.
          runbook: docs/runbook.md#krausenqueuebacklog

      - alert: KrausenQueueNearlyFull
        expr: |
          max by (namespace, tenant) (krausen_tenant_queue_depth{job="krausen-coordinator"})
          / max by (namespace, tenant) (krausen_tenant_queue_limit{job="krausen-coordinator"} > 0) >= 0.9
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The queue is nearly full.
          description: The queue is at {{ $value | humanizePercentage }} of its limit, beyond which jobs are refused.
          runbook: docs/runbook.md#krausenqueuenearlyfull

      - alert: KrausenStoreNearlyFull
        expr: min by (namespace) (krausen_store_free_bytes{job="krausen-coordinator"}) < 256 * 1024 * 1024
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The coordinator's volume is nearly full.
          description: It has {{ $value | humanize1024 }}B left. When it is full, jobs are refused and cannot end.
          runbook: docs/runbook.md#krausenstorenearlyfull

      - alert: KrausenStoreDamaged
        expr: sum by (namespace) (increase(krausen_damaged_payloads_total{job="krausen-coordinator"}[1h])) > 0
        labels: {severity: warning}
        annotations:
          summary: The store has damaged data.
          description: In the last hour, something stored did not match its checksum.
          runbook: docs/runbook.md#krausenstoredamaged

      # Infeasible and cancelled jobs are the user's business. One failure in a quiet hour is no pattern.
      - alert: KrausenJobsFailing
        expr: |
          sum by (namespace) (increase(krausen_jobs_total{job="krausen-coordinator", outcome="failed"}[30m]))
          / sum by (namespace) (increase(krausen_jobs_total{job="krausen-coordinator"}[30m])) > 0.2
          and sum by (namespace) (increase(krausen_jobs_total{job="krausen-coordinator", outcome="failed"}[30m])) >= 3
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Many jobs fail.
          description: Of the jobs that ended in the last 30 minutes, {{ $value | humanizePercentage }} failed.
          runbook: docs/runbook.md#krausenjobsfailing

      - alert: KrausenCallsFailing
        expr: |
          sum by (namespace, code) (rate(
            krausen_rpc_duration_seconds_count{job="krausen-coordinator", code=~"INTERNAL|UNAVAILABLE|UNAUTHENTICATED"}[5m]
          )) > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The coordinator keeps refusing calls.
          description: Calls have been ending in {{ $labels.code }} for 10 minutes.
          runbook: docs/runbook.md#krausencallsfailing

      - alert: KrausenSolversLost
        expr: sum by (namespace) (increase(krausen_recoveries_total{job="krausen-coordinator"}[30m])) > 5
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Solvers keep vanishing in the middle of jobs.
          description: Jobs had to recover from a lost solver about {{ $value | printf "%.0f" }} times in 30 minutes.
          runbook: docs/runbook.md#krausensolverslost

      # Steps may be an hour apart, and each fallback is a plant without feedback. One alone is no pattern.
      - alert: KrausenSessionsFallingBack
        expr: |
          sum by (namespace) (increase(krausen_session_steps_total{job="krausen-coordinator", status="fallback"}[3h]))
          >= 1.5
          and sum by (namespace) (increase(krausen_session_steps_total{job="krausen-coordinator", status="fallback"}[1h]))
          > 0.1 * sum by (namespace) (increase(krausen_session_steps_total{job="krausen-coordinator"}[1h]))
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Batches are running on old plans.
          description: Over a tenth of the last hour's control steps missed their deadline or found no plan.
          runbook: docs/runbook.md#krausensessionsfallingback

      - alert: KrausenSessionsBehind
        expr: max by (namespace) (krausen_session_backlog{job="krausen-coordinator"}) > 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: A controller is not getting its measurements.
          description: Calls have been waiting for a solver for 10 minutes. There are {{ $value }} now.
          runbook: docs/runbook.md#krausensessionsbehind

      - alert: KrausenEstimatesOff
        expr: |
          histogram_quantile(0.5, sum by (namespace, le) (
            increase(krausen_session_estimation_error_bucket{job="krausen-coordinator"}[1h])
          )) > 0.1
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: The controllers' models do not predict what is measured.
          description: In most control steps, a measured state is off its prediction by over a tenth of its size.
          runbook: docs/runbook.md#krausenestimatesoff
