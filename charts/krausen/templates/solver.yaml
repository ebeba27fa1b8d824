{{- $me := list . "solver" }}
# The operator makes each pool's pods from this, and adds the pool's resources and placement.
apiVersion: v1
kind: PodTemplate
metadata:
  {{- include "krausen.metadata" $me | nindent 2 }}
template:
  metadata:
    {{- include "krausen.podMetadata" $me | nindent 4 }}
  spec:
    automountServiceAccountToken: false
    # Longer than KRAUSEN_DRAIN_SECONDS.
    terminationGracePeriodSeconds: 30
    {{- include "krausen.pod" . | nindent 4 }}
    containers:
      - {{ include "krausen.service" $me | indent 8 | trim }}
        ports:
          - {name: http, containerPort: 9402, protocol: TCP}
        env:
          - {name: KRAUSEN_COORDINATOR, value: "krausen-coordinator:50051"}
          - {name: KRAUSEN_HTTP, value: "[::]:9402"}
          - {name: KRAUSEN_LOG_LEVEL, value: {{ quote .Values.logLevel }}}
          - {name: KRAUSEN_DRAIN_SECONDS, value: "25"}
          {{- include "krausen.token" (list . "KRAUSEN_SOLVER_TOKEN" "solver-token") | nindent 10 }}
    {{- include "krausen.dialing" . | trimPrefix "\n" | nindent 4 }}
