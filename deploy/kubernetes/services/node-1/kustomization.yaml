resources: [../../roles/node]
nameSuffix: -node-1
labels:
  - pairs: {app.kubernetes.io/instance: node-1}
    includeSelectors: true
