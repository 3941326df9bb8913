global:
  scrape_interval: 2s
  evaluation_interval: 2s
rule_files: [prometheus-rules.yml]
scrape_configs:
  - job_name: restpipe
    metrics_path: /_/metrics
    authorization: { credentials_file: state/prometheus.token }
    static_configs: [{ targets: ["127.0.0.1:8234"] }]
  - job_name: restpipe-clients
    metrics_path: /_/metrics/clients
    authorization: { credentials_file: state/prometheus.token }
    static_configs: [{ targets: ["127.0.0.1:8234"] }]
