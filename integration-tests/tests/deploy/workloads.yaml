# This comment and the Service pass unchanged.
apiVersion: v1
kind: Service
metadata: {name: web}
spec:
  ports: [{port: 80}]
---
apiVersion: apps/v1
kind: Deployment
metadata: {name: web}
spec:
  selector:
    matchLabels: {app: web}
  template:
    metadata:
      labels: {app: web, fenceline.io/inject: "true"}
      annotations: {fenceline.io/memory: 64Mi, fenceline.io/containers: "migrate, web"}
    spec:
      automountServiceAccountToken: no
      securityContext: {runAsNonRoot: true, seccompProfile: {type: RuntimeDefault}}
      initContainers:
        - name: migrate
          image: forge
          securityContext: &restricted {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
      containers:
        - name: web
          image: forge
          env: [{name: A, value: "yes"}, {name: B, value: "0644"}, {name: C, value: "1e3"}, {name: D, value: "two\nlines "}]
          securityContext: *restricted
        - {name: logs, image: logs, securityContext: *restricted}
      volumes:
        - {name: settings, configMap: {name: web, defaultMode: 0644}}
---
apiVersion: apps/v1
kind: StatefulSet
metadata: {name: git}
spec:
  serviceName: git
  selector:
    matchLabels: {app: git}
  template:
    metadata:
      labels: {app: git, fenceline.io/inject: "true"}
      annotations:
        fenceline.io/snapshot-volume: state
        fenceline.io/git-volume: data
        fenceline.io/git-root: '/data/"$(HOME)"}/repositories'
    spec:
      securityContext: {runAsNonRoot: true, runAsUser: 1000, seccompProfile: {type: RuntimeDefault}}
      containers:
        - name: git
          image: forge
          volumeMounts: [{name: data, mountPath: /data}]
          securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}
      volumes: [{name: state, emptyDir: {}}]
  volumeClaimTemplates:
    - metadata: {name: data}
      spec: {accessModes: [ReadWriteOnce], resources: {requests: {storage: 1Gi}}}
---
apiVersion: batch/v1
kind: Job
metadata: {name: reindex}
spec:
  template:
    metadata:
      labels: {fenceline.io/inject: "true"}
    spec:
      restartPolicy: Never
      securityContext: {runAsNonRoot: true, seccompProfile: {type: RuntimeDefault}}
      containers:
        - {name: reindex, image: forge, securityContext: {allowPrivilegeEscalation: false, capabilities: {drop: [ALL]}}}
