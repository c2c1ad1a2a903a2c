resources: [../../roles/coordinator]
nameSuffix: -coordinator-2
labels:
  - pairs: {app.kubernetes.io/instance: coordinator-2}
    includeSelectors: true
