apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: reknit
spec:
  template:
    spec:
      affinity:
        podAntiAffinity:
          # Not matchLabels, to which kustomize would add this one service's name.
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: kubernetes.io/hostname
              labelSelector:
                matchExpressions:
                  - {key: app.kubernetes.io/component, operator: In, values: [coordinator]}
          preferredDuringSchedulingIgnoredDuringExecution:
            - weight: 100
              podAffinityTerm:
                topologyKey: topology.kubernetes.io/zone
                labelSelector:
                  matchExpressions:
                    - {key: app.kubernetes.io/component, operator: In, values: [coordinator]}
      containers:
        - name: reknit
          args:
            - coordinator
            - serve
            - --credentials=/kept/credentials
            - --listen=0.0.0.0:8201
            - --metrics-listen=0.0.0.0:8211
          env:
            - name: REKNIT_CATALOG
              valueFrom:
                secretKeyRef: {name: reknit-catalog, key: url}
          ports: [{name: serve, containerPort: 8201}, {name: metrics, containerPort: 8211}]
          readinessProbe:
            exec:
              command: [reknit, coordinator, probe, --credentials=/kept/credentials]
            periodSeconds: 15
            timeoutSeconds: 15
          # It must not depend on the database, which a coordinator waits for.
          livenessProbe:
            tcpSocket: {port: serve}
            periodSeconds: 20
          volumeMounts:
            - {name: catalog, mountPath: /catalog, readOnly: true}
      volumes:
        # For a URL with sslrootcert=/catalog/ca.crt.
        - name: catalog
          secret: {secretName: reknit-catalog, defaultMode: 0440}
