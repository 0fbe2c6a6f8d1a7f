apiVersion: v2
name: fenceline
description: A per-pod cache that knows how stale it can be. Installs the invalidator, the injector, alerts and dashboards.
type: application
version: 0.1.0
appVersion: 0.1.0
kubeVersion: ">= 1.25.0-0"
