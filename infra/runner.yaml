# `vpp serve` with its own Prefect server, on the cluster of dask-cluster.yaml. See docs/deployment.md.
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: vpp-data
spec:
  accessModes: [ReadWriteOnce]
  resources:
    requests: { storage: 20Gi }
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: vpp-runner
spec:
  # Two at once would share one database, and plan each week twice.
  replicas: 1
  strategy: { type: Recreate }
  selector:
    matchLabels: { app: vpp-runner }
  template:
    metadata:
      labels: { app: vpp-runner }
    spec:
      # Kubernetes would otherwise add variables that begin with VPP_, after these services' names.
      enableServiceLinks: false
      # The pod's first process then reaps what a killed run leaves.
      shareProcessNamespace: true
      securityContext: { runAsUser: 1000, runAsNonRoot: true, fsGroup: 1000 }
      containers:
        - name: runner
          image: vpp-planner:local
          args: [vpp, serve, /plant/plant.toml, --host, 0.0.0.0, --scheduler, "tcp://vpp-scheduler:8786"]
          # Each key of this secret becomes a variable, so it can hold any setting.
          envFrom:
            - secretRef: { name: vpp-settings }
          env:
            # The server answers to a name other than loopback only if it has a password.
            - name: PREFECT_SERVER_API_AUTH_STRING
              valueFrom:
                secretKeyRef: { name: vpp-settings, key: PREFECT_SERVER_API_AUTH_STRING }
            - { name: VPP_STATE_DIR, value: /state }
            - { name: VPP_CACHE_DIR, value: /home/planner/.cache/vpp-planner }
          ports:
            - { name: http, containerPort: 4200 }
          readinessProbe:
            tcpSocket: { port: http }
          resources:
            requests: { cpu: "1", memory: 3Gi }
            limits: { memory: 3Gi }
          volumeMounts:
            - { name: plant, mountPath: /plant, readOnly: true }
            - { name: data, mountPath: /store, subPath: store }
            - { name: data, mountPath: /state, subPath: state }
            - { name: data, mountPath: /home/planner/.cache, subPath: cache }
      volumes:
        - name: plant
          configMap: { name: vpp-plant }
        - name: data
          persistentVolumeClaim: { claimName: vpp-data }
---
apiVersion: v1
kind: Service
metadata:
  name: vpp-runner
spec:
  type: ClusterIP
  selector: { app: vpp-runner }
  ports:
    - { name: http, port: 4200, targetPort: http }
