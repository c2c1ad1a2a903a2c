# A write needs four of the five nodes.
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: reknit-nodes
spec:
  minAvailable: 4
  selector:
    matchLabels: {app.kubernetes.io/component: node}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: reknit-coordinators
spec:
  minAvailable: 1
  selector:
    matchLabels: {app.kubernetes.io/component: coordinator}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: reknit-gateways
spec:
  minAvailable: 1
  selector:
    matchLabels: {app.kubernetes.io/component: gateway}
