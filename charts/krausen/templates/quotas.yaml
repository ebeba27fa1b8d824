{{- define "krausen.quota" }}
{{- $quota := dict }}
{{- range $name, $value := . }}
{{- $_ := set $quota (snakecase $name) $value }}
{{- end }}
{{- toJson $quota }}
{{- end }}
{{- $quotas := (.Values.tenants | default dict).quotas | default dict }}
{{- $named := dict }}
{{- range $tenant, $quota := $quotas.byTenant }}
{{- $_ := set $named $tenant (include "krausen.quota" $quota | fromJson) }}
{{- end }}
# The coordinator reloads it, so a change of the quotas restarts nothing.
apiVersion: v1
kind: ConfigMap
metadata:
  {{- include "krausen.metadata" (list . "quotas") | nindent 2 }}
data:
  quotas.json: {{ dict "default" (include "krausen.quota" $quotas.default | fromJson) "tenants" $named | toJson | quote }}
