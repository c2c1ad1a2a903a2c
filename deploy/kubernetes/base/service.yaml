# One service of any role. Each name gets a suffix, as in reknit-node-1.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: reknit
spec:
  replicas: 1  # An identity runs in one place.
  serviceName: reknit
  # A rolling update would restart every StatefulSet at once, whatever the disruption budgets say.
  updateStrategy: {type: OnDelete}
  template:
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        fsGroup: 10001
        fsGroupChangePolicy: OnRootMismatch  # Or each mount would open private files to the group.
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: reknit
          image: reknit
          command: [python, /start/start.py, $(SERVICE), /issued, /kept/credentials, reknit]
          env:
            - name: SERVICE
              valueFrom:
                fieldRef:
                  fieldPath: metadata.labels['app.kubernetes.io/instance']
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          resources:
            requests: {cpu: 250m, memory: 256Mi}
            limits: {memory: 1Gi}
          startupProbe:
            tcpSocket: {port: serve}
            periodSeconds: 5
            failureThreshold: 120
          volumeMounts:
            - {name: start, mountPath: /start, readOnly: true}
            - {name: issued, mountPath: /issued, readOnly: true}
            - {name: credentials, mountPath: /kept}
            - {name: tmp, mountPath: /tmp}
      volumes:
        - name: start
          configMap: {name: reknit-start}
        - name: issued
          secret: {secretName: reknit, defaultMode: 0440}
        - name: tmp
          emptyDir: {medium: Memory, sizeLimit: 256Mi}
  volumeClaimTemplates:
    # The latest manifest and the revocations must outlive the pod, and the data.
    - metadata: {name: credentials}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 1Gi}
---
apiVersion: v1
kind: Service
metadata:
  name: reknit
spec:
  clusterIP: None
  publishNotReadyAddresses: true  # Services must reach each other to become ready.
---
# Never applied. It is here so that `secretName` gets the suffix too.
apiVersion: v1
kind: Secret
metadata:
  name: reknit
  annotations:
    config.kubernetes.io/local-config: "true"
