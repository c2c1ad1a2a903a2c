resources: [../../roles/gateway]
nameSuffix: -gateway-2
labels:
  - pairs: {app.kubernetes.io/instance: gateway-2}
    includeSelectors: true
