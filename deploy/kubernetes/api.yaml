# What clients call: https://reknit.reknit.svc
apiVersion: v1
kind: Service
metadata:
  name: reknit
spec:
  selector: {app.kubernetes.io/component: gateway}
  ports:
    - {name: https, port: 443, targetPort: serve}
