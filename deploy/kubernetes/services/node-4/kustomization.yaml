resources: [../../roles/node]
nameSuffix: -node-4
labels:
  - pairs: {app.kubernetes.io/instance: node-4}
    includeSelectors: true
