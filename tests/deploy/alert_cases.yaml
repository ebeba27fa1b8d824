# For `promtool test rules`.
rule_files: [../../charts/krausen/files/alerts.yaml]
tests:
  - name: a restart is quiet, an outage is not, and neither is a target that has gone
    interval: 1m
    input_series:
      - {series: 'up{job="krausen-coordinator"}', values: 1 0x2 1x5 0x9 1x4 stale}
      - {series: 'up{job="krausen-operator"}', values: 1x9 0x19}
    alert_rule_test:
      - {eval_time: 3m, alertname: KrausenCoordinatorDown}
      - {eval_time: 14m, alertname: KrausenCoordinatorDown}
      - eval_time: 15m
        alertname: KrausenCoordinatorDown
        exp_alerts: &down
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: The coordinator is down.
              description: Prometheus has reached no coordinator for 5 minutes. No job can be submitted, run or fetched.
              runbook: docs/runbook.md#krausencoordinatordown
      - {eval_time: 21m, alertname: KrausenCoordinatorDown}
      - {eval_time: 31m, alertname: KrausenCoordinatorDown, exp_alerts: *down}
      - {eval_time: 19m, alertname: KrausenOperatorDown}
      - eval_time: 20m
        alertname: KrausenOperatorDown
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: The operator is down.
              description: Prometheus has reached no operator for 10 minutes. kubectl jobs wait, and the pool keeps its size.
              runbook: docs/runbook.md#krausenoperatordown

  - name: lasting errors of the operator, but not a restart of the API server
    interval: 1m
    input_series:
      - {series: 'krausen_operator_errors_total{job="krausen-operator", kind="pool"}', values: 0+2x20}
      - {series: 'krausen_operator_errors_total{job="krausen-operator", kind="watch"}', values: 0x12 5 9x6}
    alert_rule_test:
      - {eval_time: 14m, alertname: KrausenOperatorFailing}
      - eval_time: 17m
        alertname: KrausenOperatorFailing
        exp_alerts:
          - exp_labels: {severity: warning, kind: pool}
            exp_annotations:
              summary: The operator keeps failing.
              description: Its pool steps have been failing for 15 minutes.
              runbook: docs/runbook.md#krausenoperatorfailing

  - name: an operator that gets no answer, but not a waiting replica or a coordinator that is down
    interval: 1m
    input_series:
      - {series: 'krausen_operator_coordinator_up{job="krausen-operator", namespace="cut"}', values: 0x20}
      - {series: 'up{job="krausen-coordinator", namespace="cut"}', values: 1x20}
      - {series: 'krausen_operator_coordinator_up{job="krausen-operator", namespace="two", pod="a"}', values: 0x20}
      - {series: 'krausen_operator_coordinator_up{job="krausen-operator", namespace="two", pod="b"}', values: 1x20}
      - {series: 'up{job="krausen-coordinator", namespace="two"}', values: 1x20}
      - {series: 'krausen_operator_coordinator_up{job="krausen-operator", namespace="down"}', values: 0x20}
      - {series: 'up{job="krausen-coordinator", namespace="down"}', values: 0x20}
    alert_rule_test:
      - {eval_time: 9m, alertname: KrausenOperatorCutOff}
      - eval_time: 10m
        alertname: KrausenOperatorCutOff
        exp_alerts:
          - exp_labels: {severity: warning, namespace: cut}
            exp_annotations:
              summary: The operator cannot use the coordinator.
              description: Both are up, but no active operator has had an answer from the coordinator for 10 minutes.
              runbook: docs/runbook.md#krausenoperatorcutoff

  - name: only work without solvers is an alarm, not an idle pool or a cold start
    interval: 1m
    input_series:
      - {series: 'krausen_solvers_wanted{job="krausen-coordinator", namespace="stuck"}', values: 2x40}
      - {series: 'krausen_solvers_connected{job="krausen-coordinator", namespace="stuck"}', values: 0x40}
      - {series: 'krausen_queue_depth{job="krausen-coordinator", namespace="stuck"}', values: 2x40}
      - {series: 'krausen_solvers_wanted{job="krausen-coordinator", namespace="idle"}', values: 0x40}
      - {series: 'krausen_solvers_connected{job="krausen-coordinator", namespace="idle"}', values: 0x40}
      - {series: 'krausen_solvers_wanted{job="krausen-coordinator", namespace="cold"}', values: 2x40}
      - {series: 'krausen_solvers_connected{job="krausen-coordinator", namespace="cold"}', values: 0x7 1x32}
    alert_rule_test:
      - {eval_time: 9m, alertname: KrausenNoSolvers}
      - eval_time: 10m
        alertname: KrausenNoSolvers
        exp_alerts:
          - exp_labels: {severity: critical, namespace: stuck}
            exp_annotations:
              summary: Jobs are waiting and no solver is connected.
              description: The coordinator has had work and no solver for 10 minutes.
              runbook: docs/runbook.md#krausennosolvers
      # One cause, one alert.
      - {eval_time: 35m, alertname: KrausenQueueBacklog}

  - name: a queue that never empties, and one that fills
    interval: 1m
    input_series:
      - {series: 'krausen_queue_depth{job="krausen-coordinator", namespace="slow"}', values: 95x40}
      - {series: 'krausen_queue_limit{job="krausen-coordinator", namespace="slow"}', values: 100x40}
      - {series: 'krausen_solvers_connected{job="krausen-coordinator", namespace="slow"}', values: 4x40}
      - {series: 'krausen_queue_depth{job="krausen-coordinator", namespace="bursts"}', values: 89x19 0 89x19}
      - {series: 'krausen_queue_limit{job="krausen-coordinator", namespace="bursts"}', values: 100x40}
      - {series: 'krausen_solvers_connected{job="krausen-coordinator", namespace="bursts"}', values: 4x40}
      - {series: 'krausen_tenant_queue_depth{job="krausen-coordinator", namespace="slow", tenant="ales"}', values: 95x40}
      - {series: 'krausen_tenant_queue_limit{job="krausen-coordinator", namespace="slow", tenant="ales"}', values: 100x40}
      - {series: 'krausen_tenant_queue_depth{job="krausen-coordinator", namespace="slow", tenant="lab"}', values: 95x40}
      - {series: 'krausen_tenant_queue_limit{job="krausen-coordinator", namespace="slow", tenant="lab"}', values: 999x40}
    alert_rule_test:
      - {eval_time: 29m, alertname: KrausenQueueBacklog}
      - eval_time: 35m
        alertname: KrausenQueueBacklog
        exp_alerts:
          - exp_labels: {severity: warning, namespace: slow}
            exp_annotations:
              summary: The solvers do not keep up with the queue.
              description: The queue has not been empty for 30 minutes. It holds 95 now.
              runbook: docs/runbook.md#krausenqueuebacklog
      - {eval_time: 4m, alertname: KrausenQueueNearlyFull}
      - eval_time: 10m
        alertname: KrausenQueueNearlyFull
        exp_alerts:
          - exp_labels: {severity: warning, namespace: slow, tenant: ales}
            exp_annotations:
              summary: The queue is nearly full.
              description: The queue is at 95% of its limit, beyond which jobs are refused.
              runbook: docs/runbook.md#krausenqueuenearlyfull

  - name: a standby and a takeover are quiet, but not replicas without a leader, nor damage
    interval: 1m
    input_series:
      - {series: 'krausen_leader{job="krausen-coordinator", namespace="a", pod="1"}', values: 1x2 0x20}
      - {series: 'krausen_leader{job="krausen-coordinator", namespace="a", pod="2"}', values: 0x3 1x5 0x10}
      - {series: 'krausen_damaged_payloads_total{job="krausen-coordinator", namespace="a"}', values: 0x9 1x9}
    alert_rule_test:
      - {eval_time: 3m, alertname: KrausenNoLeader}
      - {eval_time: 8m, alertname: KrausenNoLeader}
      - eval_time: 12m
        alertname: KrausenNoLeader
        exp_alerts:
          - exp_labels: {severity: critical, namespace: a}
            exp_annotations:
              summary: No coordinator leads.
              description: Coordinators are up, but none has led for a minute. No job can be submitted, run or fetched.
              runbook: docs/runbook.md#krausennoleader
      - {eval_time: 8m, alertname: KrausenStoreDamaged}
      - eval_time: 12m
        alertname: KrausenStoreDamaged
        exp_alerts:
          - exp_labels: {severity: warning, namespace: a}
            exp_annotations:
              summary: The store has damaged data.
              description: In the last hour, something stored did not match its checksum.
              runbook: docs/runbook.md#krausenstoredamaged

  - name: failures count when they are both several and a large share
    interval: 1m
    input_series:
      - {series: 'krausen_jobs_total{job="krausen-coordinator", namespace="broken", outcome="failed"}', values: 0+1x40}
      - {series: 'krausen_jobs_total{job="krausen-coordinator", namespace="broken", outcome="optimal"}', values: 0+3x40}
      - {series: 'krausen_jobs_total{job="krausen-coordinator", namespace="busy", outcome="failed"}', values: 0+1x40}
      - {series: 'krausen_jobs_total{job="krausen-coordinator", namespace="busy", outcome="infeasible"}', values: 0+9x40}
      - {series: 'krausen_jobs_total{job="krausen-coordinator", namespace="quiet", outcome="failed"}', values: 0x19 1x20}
    alert_rule_test:
      - eval_time: 40m
        alertname: KrausenJobsFailing
        exp_alerts:
          - exp_labels: {severity: warning, namespace: broken}
            exp_annotations:
              summary: Many jobs fail.
              description: Of the jobs that ended in the last 30 minutes, 25% failed.
              runbook: docs/runbook.md#krausenjobsfailing

  - name: a wrong token that persists, but not one mistake or bad problems
    interval: 1m
    input_series:
      - {series: 'krausen_rpc_duration_seconds_count{job="krausen-coordinator", code="UNAUTHENTICATED"}', values: 0+12x20}
      - {series: 'krausen_rpc_duration_seconds_count{job="krausen-coordinator", code="INTERNAL"}', values: 0x11 1x8}
      - {series: 'krausen_rpc_duration_seconds_count{job="krausen-coordinator", code="INVALID_ARGUMENT"}', values: 0+5x20}
    alert_rule_test:
      - {eval_time: 9m, alertname: KrausenCallsFailing}
      - eval_time: 15m
        alertname: KrausenCallsFailing
        exp_alerts:
          - exp_labels: {severity: warning, code: UNAUTHENTICATED}
            exp_annotations:
              summary: The coordinator keeps refusing calls.
              description: Calls have been ending in UNAUTHENTICATED for 10 minutes.
              runbook: docs/runbook.md#krausencallsfailing

  - name: steady losses of solvers, but not one drained node or a counter that restarts
    interval: 1m
    input_series:
      - {series: 'krausen_recoveries_total{job="krausen-coordinator", namespace="crashing"}', values: 0+1x40}
      - {series: 'krausen_recoveries_total{job="krausen-coordinator", namespace="drained"}', values: 50x14 54x9 0x15}
    alert_rule_test:
      - eval_time: 40m
        alertname: KrausenSolversLost
        exp_alerts:
          - exp_labels: {severity: warning, namespace: crashing}
            exp_annotations:
              summary: Solvers keep vanishing in the middle of jobs.
              description: Jobs had to recover from a lost solver about 30 times in 30 minutes.
              runbook: docs/runbook.md#krausensolverslost

  - name: a volume that stays nearly full, but not one that a checkpoint fills for a moment
    interval: 1m
    input_series:
      - {series: 'krausen_store_free_bytes{job="krausen-coordinator", namespace="full"}', values: 104857600x10}
      - {series: 'krausen_store_free_bytes{job="krausen-coordinator", namespace="busy"}', values: 4e9x7 1e6x2}
    alert_rule_test:
      - eval_time: 10m
        alertname: KrausenStoreNearlyFull
        exp_alerts:
          - exp_labels: {severity: warning, namespace: full}
            exp_annotations:
              summary: The coordinator's volume is nearly full.
              description: It has 100MiB left. When it is full, jobs are refused and cannot end.
              runbook: docs/runbook.md#krausenstorenearlyfull

  - name: steps that keep falling back, even hourly ones, but not a single one or a rare one
    interval: 1m
    input_series:
      - {series: 'krausen_session_steps_total{job="krausen-coordinator", namespace="fast", status="fallback"}', values: 0x150 1+1x49}
      - {series: 'krausen_session_steps_total{job="krausen-coordinator", namespace="fast", status="optimal"}', values: 0+1x150 150x49}
      - {series: 'krausen_session_steps_total{job="krausen-coordinator", namespace="hourly", status="fallback"}', values: 0x119 1x59 2x20}
      - {series: 'krausen_session_steps_total{job="krausen-coordinator", namespace="hourly", status="optimal"}', values: 0x59 1x140}
      - {series: 'krausen_session_steps_total{job="krausen-coordinator", namespace="once", status="fallback"}', values: 0x179 1x20}
      - {series: 'krausen_session_steps_total{job="krausen-coordinator", namespace="once", status="optimal"}', values: 0x59 1x59 2x80}
      - {series: 'krausen_session_steps_total{job="krausen-coordinator", namespace="rare", status="fallback"}', values: 0+1x200}
      - {series: 'krausen_session_steps_total{job="krausen-coordinator", namespace="rare", status="optimal"}', values: 0+60x200}
    alert_rule_test:
      - {eval_time: 150m, alertname: KrausenSessionsFallingBack}
      - eval_time: 190m
        alertname: KrausenSessionsFallingBack
        exp_alerts:
          - exp_labels: {severity: critical, namespace: fast}
            exp_annotations:
              summary: Batches are running on old plans.
              description: Over a tenth of the last hour's control steps missed their deadline or found no plan.
              runbook: docs/runbook.md#krausensessionsfallingback
          - exp_labels: {severity: critical, namespace: hourly}
            exp_annotations:
              summary: Batches are running on old plans.
              description: Over a tenth of the last hour's control steps missed their deadline or found no plan.
              runbook: docs/runbook.md#krausensessionsfallingback

  - name: a backlog that stays, but not one that a restart leaves for a moment
    interval: 1m
    input_series:
      - {series: 'krausen_session_backlog{job="krausen-coordinator", namespace="stuck"}', values: 1+1x15}
      - {series: 'krausen_session_backlog{job="krausen-coordinator", namespace="restarted"}', values: 0x9 2x3 0x2}
    alert_rule_test:
      - eval_time: 12m
        alertname: KrausenSessionsBehind
        exp_alerts:
          - exp_labels: {severity: critical, namespace: stuck}
            exp_annotations:
              summary: A controller is not getting its measurements.
              description: Calls have been waiting for a solver for 10 minutes. There are 13 now.
              runbook: docs/runbook.md#krausensessionsbehind

  - name: predictions that are mostly far off, but not a few that are
    interval: 1m
    input_series:
      - {series: 'krausen_session_estimation_error_bucket{job="krausen-coordinator", namespace="wrong", le="0.1"}', values: 0+2x60}
      - {series: 'krausen_session_estimation_error_bucket{job="krausen-coordinator", namespace="wrong", le="0.3"}', values: 0+10x60}
      - {series: 'krausen_session_estimation_error_bucket{job="krausen-coordinator", namespace="wrong", le="+Inf"}', values: 0+10x60}
      - {series: 'krausen_session_estimation_error_bucket{job="krausen-coordinator", namespace="noisy", le="0.1"}', values: 0+8x60}
      - {series: 'krausen_session_estimation_error_bucket{job="krausen-coordinator", namespace="noisy", le="0.3"}', values: 0+10x60}
      - {series: 'krausen_session_estimation_error_bucket{job="krausen-coordinator", namespace="noisy", le="+Inf"}', values: 0+10x60}
    alert_rule_test:
      - {eval_time: 20m, alertname: KrausenEstimatesOff}
      - eval_time: 60m
        alertname: KrausenEstimatesOff
        exp_alerts:
          - exp_labels: {severity: warning, namespace: wrong}
            exp_annotations:
              summary: The controllers' models do not predict what is measured.
              description: In most control steps, a measured state is off its prediction by over a tenth of its size.
              runbook: docs/runbook.md#krausenestimatesoff
