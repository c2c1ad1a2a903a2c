resources: [../../base]
labels:
  - pairs: {app.kubernetes.io/component: node}
    includeSelectors: true
patches:
  - path: node.yaml
  - target: {kind: StatefulSet}
    patch: |
      - op: add
        path: /spec/volumeClaimTemplates/-
        value:
          metadata: {name: data}
          spec:
            accessModes: [ReadWriteOnce]
            resources:
              requests: {storage: 10Gi}
