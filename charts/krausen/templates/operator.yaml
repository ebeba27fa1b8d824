{{- $me := list . "operator" }}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "krausen.metadata" $me | nindent 2 }}
spec:
  # A Lease keeps all but one of them waiting.
  replicas: {{ include "krausen.replicas" $me }}
  strategy:
    type: RollingUpdate
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  selector:
    matchLabels:
      {{- include "krausen.selector" "operator" | nindent 6 }}
  template:
    metadata:
      {{- include "krausen.podMetadata" $me | nindent 6 }}
    spec:
      serviceAccountName: krausen-operator
      {{- include "krausen.pod" . | nindent 6 }}
      {{- with include "krausen.placement" $me }}
      {{- . | nindent 6 }}
      {{- end }}
      containers:
        - {{ include "krausen.service" $me | indent 10 | trim }}
          resources:
            {{- toYaml .Values.operator.resources | nindent 12 }}
          ports:
            - {name: http, containerPort: 9401, protocol: TCP}
            - {name: results, containerPort: 9403, protocol: TCP}
          env:
            - {name: KRAUSEN_SERVER, value: "krausen-coordinator:50051"}
            - {name: KRAUSEN_HTTP, value: "[::]:9401"}
            - {name: KRAUSEN_RESULTS, value: "[::]:9403"}
            {{- with .Values.operator.allNamespaces | default false | ternary (list "*") .Values.operator.namespaces }}
            - {name: KRAUSEN_NAMESPACES, value: {{ join "," . | quote }}}
            {{- end }}
            - {name: KRAUSEN_LOG_LEVEL, value: {{ quote .Values.logLevel }}}
            - {name: KRAUSEN_RETENTION, value: {{ .Values.coordinator.retentionSeconds | int64 | quote }}}
            - name: KRAUSEN_NAME
              valueFrom:
                fieldRef: {fieldPath: metadata.name}
            {{- include "krausen.token" (list . "KRAUSEN_TOKEN" "client-token") | nindent 12 }}
      {{- include "krausen.dialing" . | trimPrefix "\n" | nindent 6 }}
---
# `krausen jobs fetch ocj/NAME` reaches it through the API server's proxy.
apiVersion: v1
kind: Service
metadata:
  {{- include "krausen.metadata" (list . "results") | nindent 2 }}
spec:
  selector:
    {{- include "krausen.selector" "operator" | nindent 4 }}
  ports:
    - {name: results, port: 9403, targetPort: results, protocol: TCP}
