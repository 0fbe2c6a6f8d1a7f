image:
  # Where you pushed what the Dockerfile builds.
  repository: fenceline
  # The chart's appVersion if empty.
  tag: ""
  pullPolicy: IfNotPresent
  # For the chart's own pods. An application's pod names its own.
  pullSecrets: []

# fenceline.toml, for the invalidator and every sidecar. Give it with --set-file config=fenceline.toml.
config: ""

# Each of these gets the sidecars' ConfigMap and Secret. A labelled pod in any other is refused.
applicationNamespaces: []

# Mounted at /etc/fenceline/secrets, for `{ file = ... }` in the configuration. Each role has a Secret of its own,
# so the two can be different Kafka users. Give either the name of one that exists, or the files of one to make.
secrets:
  sidecar:
    existing: ""
    files: {}
  invalidator:
    existing: ""
    files: {}

invalidator:
  replicas: 2
  # Holds it at an earlier release while the sidecars are upgraded.
  imageTag: ""
  resources:
    requests: {cpu: 100m, memory: 128Mi}
    limits: {memory: 256Mi}
  # Added to the pod's spec: nodeSelector, tolerations, priorityClassName and the like.
  podSpec: {}

injector:
  # Turn it off if you only use `fenceline inject`.
  enabled: true
  replicas: 2
  resources:
    requests: {cpu: 10m, memory: 32Mi}
    limits: {memory: 128Mi}
  podSpec: {}
  # With Ignore, a labelled pod starts without its sidecar while the injector is down.
  failurePolicy: Fail
  sidecarMemory: 256Mi
  # By default, only on Kubernetes before 1.29.
  ordinaryContainer: null
  certManager:
    # Without it the chart signs a certificate for ten years, and keeps it across upgrades.
    enabled: false
    # A self-signed Issuer is made if this is empty.
    issuerRef: {}

# These two need the Prometheus Operator.
podMonitor:
  enabled: false
  interval: 15s
  labels: {}
rules:
  enabled: false
  labels: {}
  # Where you publish the folder runbooks/.
  runbookUrl: runbooks

dashboards:
  enabled: false
  labels:
    grafana_dashboard: "1"
