resources: [../../roles/gateway]
nameSuffix: -gateway
labels:
  - pairs: {app.kubernetes.io/instance: gateway}
    includeSelectors: true
