resources: [../../roles/node]
nameSuffix: -node-3
labels:
  - pairs: {app.kubernetes.io/instance: node-3}
    includeSelectors: true
