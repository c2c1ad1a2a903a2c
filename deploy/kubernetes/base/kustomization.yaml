resources: [service.yaml]
labels:
  - pairs: {app.kubernetes.io/name: reknit}
    includeSelectors: true
