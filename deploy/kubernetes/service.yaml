apiVersion: v1
kind: Service
metadata:
  name: gibbs-monitor
spec:
  selector: {app.kubernetes.io/name: gibbs-monitor}
  ports:
    - {name: grpc, port: 50051, targetPort: grpc, appProtocol: kubernetes.io/h2c}
    - {name: http, port: 9464, targetPort: http}
