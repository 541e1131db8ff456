# A cluster for the Dask operator, with TLS and a shared volume at /data. See docs/cluster.md.
# Push the image of deploy/Dockerfile, name it below, and then:
#   sh certificates.sh tls && kubectl create secret generic dvq-tls --from-file=tls
#   kubectl apply -f kubernetes.yaml
#   kubectl exec deploy/dvq-scheduler -- dvq submit /jobs/quickstart.toml --scheduler tls://dvq-scheduler:8786
apiVersion: kubernetes.dask.org/v1
kind: DaskCluster
metadata:
  name: dvq
spec:
  scheduler:
    spec:
      automountServiceAccountToken: false
      securityContext: &pod
        runAsNonRoot: true
        runAsUser: 1000
        fsGroup: 1000
        seccompProfile: {type: RuntimeDefault}
      volumes: &volumes
        - {name: data, persistentVolumeClaim: {claimName: dvq-data}}
        - {name: tls, secret: {secretName: dvq-tls, defaultMode: 288}}  # 0440
      containers:
        - name: scheduler
          image: &image registry.example.com/dvq:0.3.0
          args: [dask, scheduler, --protocol, tls, --preload, dvq.dashboard]
          env: &env
            # The operator has no certificate, so it adds and retires workers through Dask's HTTP API.
            - name: DASK_DISTRIBUTED__SCHEDULER__HTTP__ROUTES
              value: >-
                ["distributed.http.scheduler.api", "distributed.http.scheduler.prometheus",
                "distributed.http.scheduler.info", "distributed.http.scheduler.json",
                "distributed.http.health", "distributed.http.statics"]
            - {name: DVQ_WORKER_WAIT_SECONDS, value: "900"}  # A new node may have to start.
            - {name: DASK_SCHEDULER_ADDRESS, value: "tls://dvq-scheduler:8786"}
            - {name: DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION, value: "True"}
            - {name: DASK_DISTRIBUTED__COMM__TLS__CA_FILE, value: /tls/ca.pem}
            - {name: DASK_DISTRIBUTED__COMM__TLS__SCHEDULER__CERT, value: /tls/member.pem}
            - {name: DASK_DISTRIBUTED__COMM__TLS__WORKER__CERT, value: /tls/member.pem}
            - {name: DASK_DISTRIBUTED__COMM__TLS__CLIENT__CERT, value: /tls/member.pem}
          envFrom: &s3
            - secretRef: {name: dvq-s3, optional: true}  # AWS_ACCESS_KEY_ID and the like
          volumeMounts: &mounts
            - {name: data, mountPath: /data}
            - {name: tls, mountPath: /tls, readOnly: true}
          securityContext: &container
            allowPrivilegeEscalation: false
            capabilities: {drop: [ALL]}
          ports:
            - {name: tcp-comm, containerPort: 8786, protocol: TCP}
            - {name: http-dashboard, containerPort: 8787, protocol: TCP}
          readinessProbe:
            tcpSocket: {port: http-dashboard}
          resources:
            requests: {cpu: "1", memory: 2Gi}
            limits: {memory: 2Gi}
    service:
      type: ClusterIP
      selector:
        dask.org/cluster-name: dvq
        dask.org/component: scheduler
      ports:
        - {name: tcp-comm, port: 8786, targetPort: tcp-comm, protocol: TCP}
        - {name: http-dashboard, port: 8787, targetPort: http-dashboard, protocol: TCP}
  worker:
    replicas: 4
    spec:
      automountServiceAccountToken: false
      securityContext: *pod
      volumes: *volumes
      containers:
        - name: worker
          image: *image
          args: [dask, worker, --name, $(DASK_WORKER_NAME), --nthreads, "4", --memory-limit, 16GiB, --no-dashboard]
          env: *env
          envFrom: *s3
          volumeMounts: *mounts
          securityContext: *container
          resources:
            requests: {cpu: "4", memory: 16Gi}
            limits: {memory: 16Gi}
---
# To grow while there is work and shrink afterwards, uncomment this.
# apiVersion: kubernetes.dask.org/v1
# kind: DaskAutoscaler
# metadata: {name: dvq}
# spec: {cluster: dvq, minimum: 0, maximum: 16}
# ---
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: dvq-data
spec:
  accessModes: [ReadWriteMany]
  resources:
    requests: {storage: 100Gi}
---
# The dashboard and the HTTP API have no password, so only the cluster's own pods and the operator may connect.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: dvq
spec:
  podSelector:
    matchLabels: {dask.org/cluster-name: dvq}
  policyTypes: [Ingress]
  ingress:
    - from:
        - podSelector:
            matchLabels: {dask.org/cluster-name: dvq}
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: dask-operator}
