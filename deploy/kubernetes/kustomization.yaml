# Five nodes, two coordinators and two gateways. docs/deploying.md lists the Secrets that they need.
#
# base/ is what all services share, roles/ adds what one kind needs, and services/ names each one.
# Each is a StatefulSet of its own, because the pods of one StatefulSet would share their Secrets.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
namespace: reknit

images:
  - name: reknit
    newName: registry.example/reknit
    newTag: 0.2.0

resources:
  - namespace.yaml
  - api.yaml
  - budgets.yaml
  - network-policies.yaml
  - services/coordinator
  - services/coordinator-2
  - services/gateway
  - services/gateway-2
  - services/node-1
  - services/node-2
  - services/node-3
  - services/node-4
  - services/node-5

configMapGenerator:
  - name: reknit-start
    files: [start.py]

# Pods outlive a change, and must still find the ConfigMap that they name.
generatorOptions:
  disableNameSuffixHash: true
