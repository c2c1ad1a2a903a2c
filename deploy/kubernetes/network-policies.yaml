# This one covers every pod in the namespace, so whatever no policy allows is refused.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: only-dns
spec:
  podSelector: {}
  policyTypes: [Ingress, Egress]
  egress:
    - to:
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: kube-system}
      ports:
        - {port: 53, protocol: UDP}
        - {port: 53, protocol: TCP}
---
# Every service calls coordinators and nodes, over mutual TLS.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: between-services
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: reknit}
  policyTypes: [Ingress, Egress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {app.kubernetes.io/name: reknit}
      ports: [{port: 8201}, {port: 8202}]
  egress:
    - to:
        - podSelector:
            matchLabels: {app.kubernetes.io/name: reknit}
      ports: [{port: 8201}, {port: 8202}]
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: from-clients
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/component: gateway}
  policyTypes: [Ingress]
  ingress:
    - from:
        - namespaceSelector:
            matchLabels: {reknit-client: "true"}
      ports: [{port: 8200}]
---
# A gateway's metrics are on its own port, so Prometheus must be a client too.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: from-prometheus
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/name: reknit}
  policyTypes: [Ingress]
  ingress:
    - from:
        - namespaceSelector:
            matchLabels: {reknit-metrics: "true"}
      ports: [{port: 8211}, {port: 8212}]
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: to-the-catalog
spec:
  podSelector:
    matchLabels: {app.kubernetes.io/component: coordinator}
  policyTypes: [Egress]
  egress:
    # Narrow this to your database, with `to`.
    - ports: [{port: 5432}]
