# What Fenceline needs in Strimzi's namespace, beside values.yaml. Before Strimzi 0.49, write v1beta2 for v1.
apiVersion: kafka.strimzi.io/v1
kind: KafkaUser
metadata:
  name: fenceline-sidecar
  namespace: kafka
  labels: {strimzi.io/cluster: main}
spec:
  authentication: {type: tls}
  authorization:
    type: simple
    acls:
      - {resource: {type: topic, name: fenceline.bus}, operations: [Read, Write]}
      - {resource: {type: group, name: fenceline.bus.sidecar}, operations: [Describe]}
---
apiVersion: kafka.strimzi.io/v1
kind: KafkaUser
metadata:
  name: fenceline-invalidator
  namespace: kafka
  labels: {strimzi.io/cluster: main}
spec:
  authentication: {type: tls}
  authorization:
    type: simple
    acls:
      - {resource: {type: topic, name: fenceline.bus}, operations: [Write, Create, DescribeConfigs]}
      - {resource: {type: topic, name: vcs., patternType: prefix}, operations: [Read, DescribeConfigs]}
      - {resource: {type: group, name: fenceline.bus.invalidator}, operations: [Read]}
---
# With the annotation strimzi.io/use-connector-resources, Strimzi's own policy lets only its operator and the workers
# reach the REST API. The invalidator reads the connector's settings and its stored offset there.
# Leave this out if Strimzi has made no policy: as the only one, it would shut out everyone else.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: fenceline-to-connect
  namespace: kafka
spec:
  podSelector:
    matchLabels: {strimzi.io/cluster: main, strimzi.io/kind: KafkaConnect}
  ingress:
    - from:
        - namespaceSelector:
            matchLabels: {kubernetes.io/metadata.name: fenceline}
          podSelector:
            matchLabels: {app.kubernetes.io/name: fenceline, app.kubernetes.io/component: invalidator}
      ports: [{port: 8083}]
