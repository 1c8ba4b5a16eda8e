# Scrapes a daemon or a fleet's controller on this machine: prometheus --config.file=config/prometheus.yml
global:
  scrape_interval: 5s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: lrdstream
    static_configs:
      - targets: ["127.0.0.1:9753"]
    # For a daemon with a token, unless it sets http.open_metrics:
    # authorization:
    #   credentials_file: /etc/prometheus/lrdstream-token
