global:
  scrape_interval: 5s
  evaluation_interval: 5s
rule_files: [alerts.yaml]
scrape_configs:
  - job_name: fenceline
    static_configs:
      - targets: ["sidecar-a:9470", "sidecar-b:9470", "connect:9471"]
