{{/*
Names are fixed, so that the commands in the manual work as written. An operator serves all the jobs of its namespace,
so a namespace has one release in any case. A helper that takes a list takes the root context and a component's name.

`helm upgrade --reuse-values` brings no defaults, so each value that 0.1.0 did not have may be missing.
*/}}

{{- define "krausen.selector" -}}
app.kubernetes.io/name: krausen
app.kubernetes.io/component: {{ . }}
{{- end }}

{{- define "krausen.labels" -}}
{{- $root := first . -}}
{{ include "krausen.selector" (last .) }}
app.kubernetes.io/instance: {{ $root.Release.Name | quote }}
app.kubernetes.io/version: {{ $root.Chart.AppVersion | quote }}
{{- end }}

{{- define "krausen.metadata" -}}
name: krausen-{{ last . }}
namespace: {{ (first .).Release.Namespace | quote }}
labels:
  {{- include "krausen.labels" . | nindent 2 }}
{{- end }}

{{- define "krausen.image" -}}
{{- $tag := .Values.image.tag | default .Chart.AppVersion -}}
{{ .Values.image.repository }}{{ hasPrefix "sha256:" $tag | ternary "@" ":" }}{{ $tag }}
{{- end }}

{{- define "krausen.tokens" -}}
{{ .Values.tokens.existingSecret | default "krausen-tokens" }}
{{- end }}

{{/* The Secret with the URL of PostgreSQL, or nothing. */}}
{{- define "krausen.database" -}}
{{ dig "database" "existingSecret" "" .Values.coordinator }}
{{- end }}

{{- define "krausen.reviewsTokens" -}}
{{ if dig "tokenReview" "enabled" false (.Values.tenants | default dict) }}true{{ end }}
{{- end }}

{{- define "krausen.resultReaders" -}}
{{ dig "readers" (list (dict "kind" "Group" "name" "system:authenticated")) (.Values.results | default dict) | toYaml }}
{{- end }}

{{- define "krausen.replicas" -}}
{{- $given := (get (first .).Values (last .)).replicas -}}
{{- $shares := and (eq (last .) "coordinator") (include "krausen.database" (first .)) -}}
{{ if kindIs "invalid" $given }}{{ empty $shares | ternary 1 2 }}{{ else }}{{ int $given }}{{ end }}
{{- end }}

{{/* For an object outside the release's namespace, where other releases have theirs. */}}
{{- define "krausen.foreignName" -}}
krausen-{{ last . }}-{{ (first .).Release.Namespace }}
{{- end }}

{{/* A role with the `rules`, bound `to` some subjects `in` a namespace. With no namespace, it holds in the cluster. */}}
{{- define "krausen.grant" }}
{{- $kind := empty .in | ternary "ClusterRole" "Role" }}
{{- $metadata := include "krausen.metadata" .me | fromYaml }}
{{- if ne .in $metadata.namespace }}
{{- $metadata = merge (dict "name" (include "krausen.foreignName" .me)) (omit $metadata "namespace") }}
{{- with .in }}{{ $_ := set $metadata "namespace" . }}{{ end }}
{{- end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}
metadata:
  {{- toYaml $metadata | nindent 2 }}
rules:
  {{- trim .rules | nindent 2 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}Binding
metadata:
  {{- toYaml $metadata | nindent 2 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: {{ $kind }}, name: {{ $metadata.name }}}
subjects:
  {{- toYaml .to | nindent 2 }}
{{- end }}

{{/* The chart's own labels win, since selectors go by them. A component's win over those for all pods. */}}
{{- define "krausen.podMetadata" -}}
{{- $values := (first .).Values -}}
{{- $own := get $values (eq (last .) "solver" | ternary "pool" (last .)) | default dict -}}
labels:
  {{- merge (include "krausen.labels" . | fromYaml) ($own.podLabels | default dict) ($values.podLabels | default dict) | toYaml | nindent 2 }}
{{- with merge dict ($own.podAnnotations | default dict) ($values.podAnnotations | default dict) }}
annotations:
  {{- toYaml . | nindent 2 }}
{{- end }}
{{- end }}

{{/* Replicas keep to different nodes and zones where they can, unless the values say how to spread them. */}}
{{- define "krausen.placement" -}}
{{- $placement := (get (first .).Values (last .)).placement | default dict | deepCopy -}}
{{- if and (gt (include "krausen.replicas" . | int) 1) (not (hasKey $placement "topologySpreadConstraints")) -}}
{{- $selector := dict "matchLabels" (include "krausen.selector" (last .) | fromYaml) -}}
{{- $nodes := dict "topologyKey" "kubernetes.io/hostname" "maxSkew" 1 "whenUnsatisfiable" "ScheduleAnyway" "labelSelector" $selector -}}
{{- $_ := set $placement "topologySpreadConstraints" (list $nodes) -}}
{{- /* A second constraint would turn off the first on nodes that have no zone. */ -}}
{{- if not $placement.affinity -}}
{{- $zones := dict "weight" 100 "podAffinityTerm" (dict "topologyKey" "topology.kubernetes.io/zone" "labelSelector" $selector) -}}
{{- $_ := set $placement "affinity" (dict "podAntiAffinity" (dict "preferredDuringSchedulingIgnoredDuringExecution" (list $zones))) -}}
{{- end -}}
{{- end -}}
{{ with $placement }}{{ toYaml . }}{{ end }}
{{- end }}

{{- define "krausen.pod" -}}
# A Service named krausen-* would otherwise become KRAUSEN_* variables, which are settings.
enableServiceLinks: false
securityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  fsGroup: 65532
  seccompProfile:
    type: RuntimeDefault
{{- with .Values.image.pullSecrets }}
imagePullSecrets:
  {{- range . }}
  - name: {{ quote . }}
  {{- end }}
{{- end }}
{{- end }}

{{- define "krausen.container" -}}
{{- $root := first . -}}
name: {{ last . }}
image: {{ include "krausen.image" $root | quote }}
imagePullPolicy: {{ $root.Values.image.pullPolicy }}
# The operator passes these last words on.
terminationMessagePolicy: FallbackToLogsOnError
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities:
    drop: [ALL]
{{- end }}

{{- define "krausen.service" -}}
{{ include "krausen.container" . }}
command: [krausen-{{ last . }}]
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
  {{- if and (eq (last .) "coordinator") (gt (include "krausen.replicas" . | int) 1) }}
  # A frozen replica has to leave the Service in about the time that another needs to take over.
  periodSeconds: 2
  timeoutSeconds: 2
  failureThreshold: 2
  {{- else }}
  periodSeconds: 5
  timeoutSeconds: 5
  {{- end }}
{{- end }}

{{/* A variable from the tokens' Secret. The list has the root context, the variable and the key. */}}
{{- define "krausen.token" -}}
- name: {{ index . 1 }}
  valueFrom:
    secretKeyRef: {name: {{ include "krausen.tokens" (first .) | quote }}, key: {{ last . }}}
{{- end }}

{{/* The end of a pod that dials the coordinator, from its last variables on. It never sees the private key. */}}
{{- define "krausen.dialing" }}
{{- if .Values.tls.existingSecret }}
      - {name: KRAUSEN_TLS_CA, value: /etc/krausen/tls/ca.crt}
{{- end }}
    volumeMounts:
      - {name: tmp, mountPath: /tmp}
{{- if .Values.tls.existingSecret }}
      - {name: tls, mountPath: /etc/krausen/tls, readOnly: true}
{{- end }}
volumes:
  - name: tmp
    emptyDir: {}
{{- with .Values.tls.existingSecret }}
  - name: tls
    secret:
      secretName: {{ quote . }}
      items:
        - {key: ca.crt, path: ca.crt}
{{- end }}
{{- end }}

{{/* Metadata with the labels by which Prometheus or Grafana finds the object. The third item holds them. */}}
{{- define "krausen.monitored" -}}
{{- $labels := merge (include "krausen.labels" (initial .) | fromYaml) ((last .).labels | default dict) -}}
{{ set (include "krausen.metadata" (initial .) | fromYaml) "labels" $labels | toYaml }}
{{- end }}
