{{- /* krausen_operator/permissions.py makes the files of rules, and says why each is needed. */}}
{{- $me := list . "operator" }}
{{- $operator := dict "kind" "ServiceAccount" "name" "krausen-operator" "namespace" .Release.Namespace }}
{{- $tenantRules := .Files.Get "files/tenant-rules.yaml" }}
apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "krausen.metadata" $me | nindent 2 }}
{{- include "krausen.grant" (dict "me" $me "in" .Release.Namespace "to" (list $operator) "rules" (.Files.Get "files/operator-rules.yaml")) }}

{{- if .Values.operator.allNamespaces }}
{{- include "krausen.grant" (dict "me" $me "in" "" "to" (list $operator) "rules" $tenantRules) }}
{{- else }}
{{- range without (.Values.operator.namespaces | default list) .Release.Namespace }}
{{- include "krausen.grant" (dict "me" $me "in" . "to" (list $operator) "rules" $tenantRules) }}
{{- end }}
{{- end }}

{{- with include "krausen.resultReaders" . | fromYamlArray }}
{{- $rules := `- {apiGroups: [""], resources: [services/proxy], resourceNames: ["krausen-results:results"], verbs: [get]}` }}
{{- include "krausen.grant" (dict "me" (list $ "results") "in" $.Release.Namespace "to" . "rules" $rules) }}
{{- end }}

{{- if include "krausen.reviewsTokens" . }}
{{- $me := list . "coordinator" }}
{{- $coordinator := dict "kind" "ServiceAccount" "name" "krausen-coordinator" "namespace" .Release.Namespace }}
{{- $rules := `- {apiGroups: [authentication.k8s.io], resources: [tokenreviews], verbs: [create]}` }}
---
apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "krausen.metadata" $me | nindent 2 }}
{{- include "krausen.grant" (dict "me" $me "in" "" "to" (list $coordinator) "rules" $rules) }}
{{- end }}

{{- if dig "aggregate" true (.Values.rbac | default dict) }}
{{- range $role := list "view" "edit" }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ include "krausen.foreignName" (list $ $role) }}
  labels:
    {{- include "krausen.labels" (list $ $role) | nindent 4 }}
    rbac.authorization.k8s.io/aggregate-to-{{ $role }}: "true"
rules:
  {{- $.Files.Get (printf "files/%s-rules.yaml" $role) | trim | nindent 2 }}
{{- end }}
{{- end }}
