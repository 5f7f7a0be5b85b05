# The operator sends no credentials, so this lets only its pods reach the port at which workers are retired.
# The scheduler's own port stays open, and is guarded by TLS.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: hisadask-scheduler
spec:
  podSelector:
    matchLabels:
      dask.org/cluster-name: hisadask
      dask.org/component: scheduler
  policyTypes: [Ingress]
  ingress:
    - ports:
        - {protocol: TCP, port: 8786}
    - from:
        # Name the operator's namespace here, if others may label their pods as they like.
        - namespaceSelector: {}
          podSelector:
            matchLabels:
              app.kubernetes.io/name: dask-kubernetes-operator
      ports:
        - {protocol: TCP, port: 8788}
