# Watches the cluster that `reknit up` runs in the project's root:
#   prometheus --config.file deploy/monitoring/prometheus.yaml
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files: [alerts.yaml]

scrape_configs:
  - job_name: reknit
    file_sd_configs:
      - files: [../../.reknit/metrics/*.json]
