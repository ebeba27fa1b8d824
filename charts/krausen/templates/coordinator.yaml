{{- $me := list . "coordinator" }}
{{- $database := include "krausen.database" . }}
{{- $replicas := include "krausen.replicas" $me | int }}
{{- $tenants := .Values.tenants | default dict }}
{{- $review := include "krausen.reviewsTokens" . }}
{{- if and (gt $replicas 1) (not $database) }}
{{- fail (printf "coordinator.replicas is %d, but replicas can share only PostgreSQL. Set coordinator.database.existingSecret." $replicas) }}
{{- end }}
apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "krausen.metadata" $me | nindent 2 }}
spec:
  replicas: {{ $replicas }}
  {{- if $database }}
  # No pod ends before its successor stands by, so a bad upgrade stalls and the old leader serves on.
  minReadySeconds: 5
  strategy:
    type: RollingUpdate
    rollingUpdate: {maxUnavailable: 0, maxSurge: 1}
  {{- else }}
  # The store has one writer, so the old pod ends before the new one starts.
  strategy:
    type: Recreate
  {{- end }}
  selector:
    matchLabels:
      {{- include "krausen.selector" "coordinator" | nindent 6 }}
  template:
    metadata:
      {{- include "krausen.podMetadata" $me | nindent 6 }}
    spec:
      {{- if $review }}
      serviceAccountName: krausen-coordinator
      {{- end }}
      automountServiceAccountToken: {{ not (empty $review) }}
      {{- include "krausen.pod" . | nindent 6 }}
      {{- with include "krausen.placement" $me }}
      {{- . | nindent 6 }}
      {{- end }}
      containers:
        - {{ include "krausen.service" $me | indent 10 | trim }}
          resources:
            {{- toYaml .Values.coordinator.resources | nindent 12 }}
          ports:
            - {name: grpc, containerPort: 50051, protocol: TCP}
            - {name: http, containerPort: 9400, protocol: TCP}
          env:
            - {name: KRAUSEN_LISTEN, value: "[::]:50051"}
            - {name: KRAUSEN_HTTP, value: "[::]:9400"}
            - {name: KRAUSEN_LOG_LEVEL, value: {{ quote .Values.logLevel }}}
            {{- if $database }}
            - name: KRAUSEN_STORE
              valueFrom:
                secretKeyRef: {name: {{ quote $database }}, key: {{ .Values.coordinator.database.key | default "url" | quote }}}
            - name: KRAUSEN_ADVERTISE
              valueFrom:
                fieldRef: {fieldPath: status.podIP}
            {{- else }}
            - {name: KRAUSEN_STORE, value: /var/lib/krausen/jobs.db}
            {{- end }}
            - {name: KRAUSEN_QUEUE_LIMIT, value: {{ .Values.coordinator.queueLimit | int64 | quote }}}
            - {name: KRAUSEN_RETENTION, value: {{ .Values.coordinator.retentionSeconds | int64 | quote }}}
            - {name: KRAUSEN_SESSION_LIMIT, value: {{ .Values.coordinator.sessions.limit | int64 | quote }}}
            - {name: KRAUSEN_SESSION_IDLE, value: {{ .Values.coordinator.sessions.idleSeconds | int64 | quote }}}
            - {name: KRAUSEN_QUOTAS_FILE, value: /etc/krausen/quotas/quotas.json}
            {{- with .Values.coordinator.defaultDeadlineSeconds }}
            - {name: KRAUSEN_DEFAULT_DEADLINE, value: {{ int64 . | quote }}}
            {{- end }}
            {{- include "krausen.token" (list . "KRAUSEN_CLIENT_TOKEN" "client-token") | nindent 12 }}
            {{- include "krausen.token" (list . "KRAUSEN_SOLVER_TOKEN" "solver-token") | nindent 12 }}
            {{- if $tenants.existingSecret }}
            - {name: KRAUSEN_TENANT_TOKENS_FILE, value: /etc/krausen/tenants/tokens}
            {{- end }}
            {{- if $review }}
            - {name: KRAUSEN_TOKEN_REVIEW, value: "true"}
            - {name: KRAUSEN_TOKEN_AUDIENCE, value: {{ $tenants.tokenReview.audience | default "krausen" | quote }}}
            {{- with $tenants.tokenReview.namespaces }}
            - {name: KRAUSEN_TOKEN_NAMESPACES, value: {{ join "," . | quote }}}
            {{- end }}
            {{- end }}
            {{- if .Values.tls.existingSecret }}
            - {name: KRAUSEN_TLS_CERT, value: /etc/krausen/tls/tls.crt}
            - {name: KRAUSEN_TLS_KEY, value: /etc/krausen/tls/tls.key}
            {{- end }}
          # Whole folders, since the kubelet does not update a file that is mounted alone.
          volumeMounts:
            {{- if $database }}
            - {name: database, mountPath: /etc/krausen/database, readOnly: true}
            {{- else }}
            - {name: store, mountPath: /var/lib/krausen}
            {{- end }}
            - {name: tmp, mountPath: /tmp}
            - {name: quotas, mountPath: /etc/krausen/quotas, readOnly: true}
            {{- if $tenants.existingSecret }}
            - {name: tenants, mountPath: /etc/krausen/tenants, readOnly: true}
            {{- end }}
            {{- if .Values.tls.existingSecret }}
            - {name: tls, mountPath: /etc/krausen/tls, readOnly: true}
            {{- end }}
      volumes:
        {{- if $database }}
        - name: database
          secret:
            secretName: {{ quote $database }}
            # libpq refuses a client's key that others may read.
            defaultMode: 288
        {{- else }}
        - name: store
          persistentVolumeClaim:
            claimName: {{ .Values.coordinator.storage.existingClaim | default "krausen-store" | quote }}
        {{- end }}
        - name: tmp
          emptyDir: {}
        - name: quotas
          configMap:
            name: krausen-quotas
        {{- with $tenants.existingSecret }}
        - name: tenants
          secret:
            secretName: {{ quote . }}
        {{- end }}
        {{- with .Values.tls.existingSecret }}
        - name: tls
          secret:
            secretName: {{ quote . }}
        {{- end }}
---
apiVersion: v1
kind: Service
metadata:
  {{- include "krausen.metadata" $me | nindent 2 }}
spec:
  selector:
    {{- include "krausen.selector" "coordinator" | nindent 4 }}
  ports:
    - {name: grpc, port: 50051, targetPort: grpc, protocol: TCP}
