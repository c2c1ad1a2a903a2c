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
                  - {key: app.kubernetes.io/component, operator: In, values: [node]}
          preferredDuringSchedulingIgnoredDuringExecution:
            - weight: 100
              podAffinityTerm:
                topologyKey: topology.kubernetes.io/zone
                labelSelector:
                  matchExpressions:
                    - {key: app.kubernetes.io/component, operator: In, values: [node]}
      containers:
        - name: reknit
          args:
            - node
            - serve
            - --credentials=/kept/credentials
            - --data=/store/data
            - --listen=0.0.0.0:8202
            - --metrics-listen=0.0.0.0:8212
            - --advertise=reknit-$(SERVICE):8202
            - --coordinator=reknit-coordinator:8201,reknit-coordinator-2:8201
          ports: [{name: serve, containerPort: 8202}, {name: metrics, containerPort: 8212}]
          readinessProbe:
            exec:
              command: [reknit, node, probe, --credentials=/kept/credentials]
            periodSeconds: 15
            timeoutSeconds: 15
          # It must not depend on a coordinator, or their outage would restart every node.
          livenessProbe:
            tcpSocket: {port: serve}
            periodSeconds: 20
          volumeMounts:
            - {name: data, mountPath: /store}
