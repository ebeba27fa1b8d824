{{- /* A budget for a single pod would either protect nothing or block every drain. */}}
{{- range $component := list "coordinator" "operator" }}
{{- if gt (include "krausen.replicas" (list $ $component) | int) 1 }}
---
apiVersion: policy/{{ semverCompare ">=1.21-0" $.Capabilities.KubeVersion.Version | ternary "v1" "v1beta1" }}
kind: PodDisruptionBudget
metadata:
  {{- include "krausen.metadata" (list $ $component) | nindent 2 }}
spec:
  maxUnavailable: 1
  {{- if semverCompare ">=1.27-0" $.Capabilities.KubeVersion.Version }}
  unhealthyPodEvictionPolicy: AlwaysAllow
  {{- end }}
  selector:
    matchLabels:
      {{- include "krausen.selector" $component | nindent 6 }}
{{- end }}
{{- end }}
