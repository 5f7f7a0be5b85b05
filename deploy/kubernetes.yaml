# A cluster for the Dask operator. It needs the image of deploy/Dockerfile, a ReadWriteMany claim named
# hisadask-data, and a secret named hisadask-tls with cert.pem and key.pem. Apply kubernetes-network.yaml
# with it. See docs/cluster.md.
apiVersion: kubernetes.dask.org/v1
kind: DaskCluster
metadata:
  name: hisadask
spec:
  worker:
    replicas: 16
    spec:
      volumes: &volumes
        - {name: data, persistentVolumeClaim: {claimName: hisadask-data}}
        - {name: tls, secret: {secretName: hisadask-tls}}
      containers:
        - name: worker
          image: hisadask:0.3.0
          args: [dask, worker, "tls://hisadask-scheduler:8786", --name, $(DASK_WORKER_NAME), --nthreads, "1",
                 --memory-limit, 2GB, --no-dashboard,
                 --tls-ca-file, /tls/cert.pem, --tls-cert, /tls/cert.pem, --tls-key, /tls/key.pem]
          resources:
            requests: {cpu: "1", memory: 2Gi}
            limits: {memory: 2Gi}
          volumeMounts: &mounts
            - {name: data, mountPath: /data}
            - {name: tls, mountPath: /tls, readOnly: true}
  scheduler:
    spec:
      volumes: *volumes
      containers:
        - name: scheduler
          image: hisadask:0.3.0
          args: [dask, scheduler, --dashboard-address, "127.0.0.1:8787", --preload, hisadask.cluster.page,
                 --preload, hisadask.cluster.operator_api,
                 --tls-ca-file, /tls/cert.pem, --tls-cert, /tls/cert.pem, --tls-key, /tls/key.pem]
          env:
            - {name: HISADASK_OPERATOR_ADDRESS, value: ":8788"}
          ports:
            - {name: tcp-comm, containerPort: 8786, protocol: TCP}
            - {name: operator-api, containerPort: 8788, protocol: TCP}
          readinessProbe:
            tcpSocket: {port: tcp-comm}
          volumeMounts: *mounts
    service:
      type: ClusterIP
      selector:
        dask.org/cluster-name: hisadask
        dask.org/component: scheduler
      ports:
        - {name: tcp-comm, protocol: TCP, port: 8786, targetPort: tcp-comm}
        # The operator retires workers through the port of this name. It leads to the operator's routes alone.
        - {name: http-dashboard, protocol: TCP, port: 8788, targetPort: operator-api}
