---
apiVersion: v1
kind: PersistentVolume
metadata:
  name: folder-NUMBER
spec:
  storageClassName: folders
  accessModes: [ReadWriteOnce]
  capacity:
    storage: 5Gi
  local:
    path: /var/lib/volumes/NUMBER
  nodeAffinity:
    required:
      nodeSelectorTerms:
        - matchExpressions:
            - {key: kubernetes.io/hostname, operator: Exists}
