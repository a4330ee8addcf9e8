# The template of the driver's pod and the executors'. It meets the Pod Security Standard "restricted".
apiVersion: v1
kind: Pod
spec:
  securityContext:
    runAsNonRoot: true
    seccompProfile: {type: RuntimeDefault}
  containers:
    - name: spark
      securityContext:
        allowPrivilegeEscalation: false
        readOnlyRootFilesystem: true
        capabilities: {drop: [ALL]}
      volumeMounts:
        - {name: tmp, mountPath: /tmp}
        - {name: work, mountPath: /opt/spark/work-dir}
  volumes:
    - {name: tmp, emptyDir: {}}
    - {name: work, emptyDir: {}}
