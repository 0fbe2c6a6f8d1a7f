apiVersion: 1
providers:
  - name: fenceline
    options: {path: /var/lib/grafana/dashboards}
