resources: [../../base]
labels:
  - pairs: {app.kubernetes.io/component: coordinator}
    includeSelectors: true
patches:
  - path: coordinator.yaml
