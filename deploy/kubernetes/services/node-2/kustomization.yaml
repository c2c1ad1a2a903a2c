resources: [../../roles/node]
nameSuffix: -node-2
labels:
  - pairs: {app.kubernetes.io/instance: node-2}
    includeSelectors: true
