{{- $me := list . "test" }}
{{- $account := dict "kind" "ServiceAccount" "name" "krausen-test" "namespace" .Release.Namespace }}
{{- $rules := `
- {apiGroups: [krausen.dev], resources: [optimalcontroljobs], verbs: [create, get, delete]}
- {apiGroups: [""], resources: [configmaps], verbs: [get]}
- {apiGroups: [""], resources: [pods, events], verbs: [list]}
- {apiGroups: [apps], resources: [deployments], verbs: [list]}` }}
apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "krausen.metadata" $me | nindent 2 }}
{{- include "krausen.grant" (dict "me" $me "in" .Release.Namespace "to" (list $account) "rules" $rules) }}
---
apiVersion: v1
kind: Pod
metadata:
  {{- $hook := dict "helm.sh/hook" "test" "helm.sh/hook-delete-policy" "before-hook-creation" }}
  {{- $names := include "krausen.metadata" $me | fromYaml }}
  {{- merge (dict "annotations" $hook) $names (include "krausen.podMetadata" $me | fromYaml) | toYaml | nindent 2 }}
spec:
  restartPolicy: Never
  # Under Helm's five minutes, so that a pod which never starts fails the test.
  activeDeadlineSeconds: 280
  serviceAccountName: krausen-test
  {{- include "krausen.pod" . | nindent 2 }}
  {{- with pick (.Values.operator.placement | default dict) "nodeSelector" "tolerations" }}
  {{- toYaml . | nindent 2 }}
  {{- end }}
  containers:
    - {{ include "krausen.container" $me | indent 6 | trim }}
      command: [python, -m, krausen_operator.self_test, "240"]
      resources:
        {{- toYaml .Values.operator.resources | nindent 8 }}
