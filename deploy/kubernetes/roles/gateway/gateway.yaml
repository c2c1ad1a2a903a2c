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
                  - {key: app.kubernetes.io/component, operator: In, values: [gateway]}
          preferredDuringSchedulingIgnoredDuringExecution:
            - weight: 100
              podAffinityTerm:
                topologyKey: topology.kubernetes.io/zone
                labelSelector:
                  matchExpressions:
                    - {key: app.kubernetes.io/component, operator: In, values: [gateway]}
      containers:
        - name: reknit
          args:
            - gateway
            - serve
            - --credentials=/kept/credentials
            - --listen=0.0.0.0:8200
            - --tls-cert=/tls/tls.crt
            - --tls-key=/tls/tls.key
            - --coordinator=reknit-coordinator:8201,reknit-coordinator-2:8201
          ports: [{name: serve, containerPort: 8200}]
          # Not /readyz, which fails with two nodes down, when reads and `status` still work.
          readinessProbe:
            httpGet: {path: /healthz, port: serve, scheme: HTTPS}
            periodSeconds: 5
            timeoutSeconds: 5
          livenessProbe:
            httpGet: {path: /healthz, port: serve, scheme: HTTPS}
            periodSeconds: 20
            timeoutSeconds: 15
          volumeMounts:
            - {name: tls, mountPath: /tls, readOnly: true}
      volumes:
        - name: tls
          secret: {secretName: reknit-tls, defaultMode: 0440}
