# One server on a SQLite volume. Apply this or postgres.yaml, not both.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: gibbs-monitor
spec:
  serviceName: gibbs-monitor
  # A SQLite file serves one server.
  replicas: 1
  selector:
    matchLabels: {app.kubernetes.io/name: gibbs-monitor}
  template:
    metadata:
      labels: {app.kubernetes.io/name: gibbs-monitor}
    spec:
      automountServiceAccountToken: false
      # The Service's name would put variables of its own among the server's GIBBS_MONITOR_ settings.
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        fsGroup: 10001
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: monitor
          image: gibbs-monitor:0.2.0
          # About 1 GB of events, which leaves room under the limit for runs in use to grow.
          args: [serve, --memory-events, "40000000"]
          env:
            - name: GIBBS_MONITOR_READ_TOKEN
              valueFrom:
                secretKeyRef: {name: gibbs-monitor, key: read-token}
            - name: GIBBS_MONITOR_WRITE_TOKEN
              valueFrom:
                secretKeyRef: {name: gibbs-monitor, key: write-token}
          ports:
            - {name: grpc, containerPort: 50051}
            - {name: http, containerPort: 9464}
          # A start checks the store, which takes longer as it grows.
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 2
            failureThreshold: 150
          readinessProbe:
            grpc: {port: 50051}
            timeoutSeconds: 5
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 5
            failureThreshold: 6
          resources:
            requests: {cpu: 500m, memory: 1Gi}
            limits: {cpu: "2", memory: 2Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          volumeMounts:
            - {name: scratch, mountPath: /tmp}
            - {name: runs, mountPath: /data}
      volumes:
        - name: scratch
          emptyDir: {sizeLimit: 256Mi}
  volumeClaimTemplates:
    - metadata:
        name: runs
      spec:
        # It must be block storage: SQLite's write-ahead log does not work over a network file system.
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 10Gi}
