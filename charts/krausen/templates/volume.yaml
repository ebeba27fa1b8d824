{{- $storage := .Values.coordinator.storage }}
{{- if not (or $storage.existingClaim (include "krausen.database" .)) }}
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  {{- include "krausen.metadata" (list . "store") | nindent 2 }}
  annotations:
    helm.sh/resource-policy: keep
spec:
  accessModes: [ReadWriteOnce]
  {{- with $storage.className }}
  storageClassName: {{ quote . }}
  {{- end }}
  resources:
    requests:
      storage: {{ quote $storage.size }}
{{- end }}
