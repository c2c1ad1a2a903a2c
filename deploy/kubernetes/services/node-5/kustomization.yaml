resources: [../../roles/node]
nameSuffix: -node-5
labels:
  - pairs: {app.kubernetes.io/instance: node-5}
    includeSelectors: true
