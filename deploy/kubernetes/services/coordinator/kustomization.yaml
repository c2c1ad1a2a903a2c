resources: [../../roles/coordinator]
nameSuffix: -coordinator
labels:
  - pairs: {app.kubernetes.io/instance: coordinator}
    includeSelectors: true
