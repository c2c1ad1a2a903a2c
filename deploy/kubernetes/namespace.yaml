apiVersion: v1
kind: Namespace
metadata:
  name: reknit
  labels:
    pod-security.kubernetes.io/enforce: restricted
