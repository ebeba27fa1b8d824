{{- with .Values.pool }}
{{- if .enabled }}
{{- if gt (int .minReplicas) (int .maxReplicas) }}
{{- fail (printf "pool.minReplicas (%d) is above pool.maxReplicas (%d)." (int .minReplicas) (int .maxReplicas)) }}
{{- end }}
{{- $spec := omit . "enabled" "podLabels" "podAnnotations" | deepCopy }}
{{- /* Applied on the server's side, an empty mapping in the place of a full one becomes null, which is refused. */}}
{{- range $part := list $spec.resources $spec.placement $spec }}
{{- range $name, $value := $part }}
{{- if and (kindIs "map" $value) (not $value) }}
{{- $_ := unset $part $name }}
{{- end }}
{{- end }}
{{- end }}
{{- /* A custom resource takes a fraction only as text. */}}
{{- range $quantities := $spec.resources }}
{{- range $name, $amount := $quantities }}
{{- if ne (toString $amount) (toString (int64 $amount)) }}
{{- $_ := set $quantities $name (toJson $amount | trimAll `"`) }}
{{- end }}
{{- end }}
{{- end }}
{{- /*
Helm 4 gives up at a field that someone else has changed. The operator hands such fields back to Helm at once, as
krausen_operator/pools/ownership.py explains. Where it has not, because it is older or is down, they stay as they are.
*/}}
{{- $present := dict }}
{{- if and $.Release.IsUpgrade ($.Capabilities.APIVersions.Has "krausen.dev/v1alpha1") }}
{{- $present = lookup "krausen.dev/v1alpha1" "SolverPool" $.Release.Namespace "default" }}
{{- end }}
{{- $edited := list }}
{{- $applied := false }}
{{- range dig "metadata" "managedFields" list $present }}
{{- if eq .manager "helm" }}
{{- $applied = or $applied (eq .operation "Apply") }}
{{- else }}
{{- $edited = concat $edited (dig "fieldsV1" "f:spec" dict . | keys) }}
{{- end }}
{{- end }}
{{- range $field := keys $spec }}
{{- if and $applied (has (print "f:" $field) $edited) }}
{{- $_ := set $spec $field (get $present.spec $field) }}
{{- end }}
{{- end }}
{{- if gt (int $spec.minReplicas) (int $spec.maxReplicas) }}
{{- fail "The pool's edited size does not go with the values. Set pool.minReplicas and pool.maxReplicas as the pool has them." }}
{{- end }}
apiVersion: krausen.dev/v1alpha1
kind: SolverPool
metadata:
  name: default
  namespace: {{ quote $.Release.Namespace }}
  labels:
    {{- include "krausen.labels" (list $ "pool") | nindent 4 }}
spec:
  {{- toYaml $spec | nindent 2 }}
{{- end }}
{{- end }}
