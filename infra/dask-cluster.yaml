# For the Dask Kubernetes operator. Workers need the image alone: no volume and no credentials.
# Use it with --scheduler tcp://vpp-scheduler:8786. See docs/deployment.md.
apiVersion: kubernetes.dask.org/v1
kind: DaskCluster
metadata:
  name: vpp
spec:
  worker:
    replicas: 4
    spec:
      containers:
        - name: worker
          image: vpp-planner:local
          # Left to itself, Dask divides the container's memory by the node's cores.
          args: [dask, worker, --name, $(DASK_WORKER_NAME), --nthreads, "1", --memory-limit, 2Gi, --no-dashboard]
          env:
            - { name: DASK_DISTRIBUTED__ADMIN__LOW_LEVEL_LOG_LENGTH, value: "10" }
            - { name: DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED, value: "False" }
            - { name: DASK_DISTRIBUTED__WORKER__MEMORY__PAUSE, value: "False" }
            - { name: MALLOC_TRIM_THRESHOLD_, value: "134217728" }
            - { name: MALLOC_MMAP_THRESHOLD_, value: "33554432" }
          resources:
            requests: { cpu: "1", memory: 2Gi }
            limits: { memory: 2Gi }
  scheduler:
    spec:
      containers:
        - name: scheduler
          image: vpp-planner:local
          args: [dask, scheduler]
          env:
            - { name: DASK_DISTRIBUTED__ADMIN__LOW_LEVEL_LOG_LENGTH, value: "10" }
            - { name: DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED, value: "False" }
          ports:
            - { name: tcp-comm, containerPort: 8786, protocol: TCP }
            - { name: http-dashboard, containerPort: 8787, protocol: TCP }
          readinessProbe:
            httpGet: { port: http-dashboard, path: /health }
            initialDelaySeconds: 5
          resources:
            requests: { cpu: 500m, memory: 512Mi }
    service:
      type: ClusterIP
      selector:
        dask.org/cluster-name: vpp
        dask.org/component: scheduler
      ports:
        - { name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP }
        - { name: http-dashboard, port: 8787, targetPort: http-dashboard, protocol: TCP }
