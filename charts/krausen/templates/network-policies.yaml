{{- /* A rule that lets pods out to some `ports`: of the `peers`, or of any host if there are none. */}}
{{- define "krausen.egress" -}}
- ports:
    {{- range .ports }}
    - {port: {{ int . }}, protocol: TCP}
    {{- end }}
  {{- with .peers }}
  to:
    {{- toYaml . | nindent 4 }}
  {{- end }}
{{- end }}
{{- if .Values.networkPolicy.enabled }}
{{- $database := include "krausen.database" . }}
{{- $review := include "krausen.reviewsTokens" . }}
{{- range $component := list "coordinator" "operator" "solver" }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  {{- include "krausen.metadata" (list $ $component) | nindent 2 }}
spec:
  podSelector:
    matchLabels:
      {{- include "krausen.selector" $component | nindent 6 }}
  {{- /* The operator calls the API server, whose address no selector can name. */}}
  policyTypes: [Ingress{{ if ne $component "operator" }}, Egress{{ end }}]
  ingress:
    {{- /* Each rule lists this namespace's pods first: an empty `from` would admit everyone. */}}
    - ports:
        - port: http
      from:
        - podSelector: {}
        {{- with $.Values.networkPolicy.scrapers }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
    {{- if eq $component "coordinator" }}
    - ports:
        - port: 50051
      from:
        - podSelector: {}
        {{- with $.Values.networkPolicy.clients }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
    {{- end }}
    {{- if eq $component "operator" }}
    {{- /* The API server calls this one, and it gives nothing without a job's access key. */}}
    - ports:
        - port: results
      {{- with dig "apiServer" "peers" list $.Values.networkPolicy }}
      from:
        {{- toYaml . | nindent 8 }}
      {{- end }}
    {{- end }}
  {{- $coordinator := eq $component "coordinator" }}
  {{- if or (eq $component "solver") (and $coordinator (or $database $review)) }}
  egress:
    {{- /* A standby relays its connections to the leader. */}}
    {{- if or $database (not $coordinator) }}
    - ports:
        - port: 50051
      to:
        - podSelector:
            matchLabels:
              {{- include "krausen.selector" "coordinator" | nindent 14 }}
    {{- end }}
    # DNS may be a pod or a cache on the node.
    - ports:
        - {port: 53, protocol: UDP}
        - {port: 53, protocol: TCP}
    {{- if and $coordinator $database }}
    {{- include "krausen.egress" (merge dict ($.Values.networkPolicy.database | default dict) (dict "ports" (list 5432))) | nindent 4 }}
    {{- end }}
    {{- if and $coordinator $review }}
    {{- include "krausen.egress" (merge dict ($.Values.networkPolicy.apiServer | default dict) (dict "ports" (list 443 6443 8443))) | nindent 4 }}
    {{- end }}
  {{- end }}
{{- end }}
{{- end }}
