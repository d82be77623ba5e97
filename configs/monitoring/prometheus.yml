# A Prometheus that watches one cell:  prometheus --config.file configs/monitoring/prometheus.yml
# The alerts and the dashboard need the job's name, "chubby", and the label "cell".

global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  - job_name: chubby
    # With --health-tls:
    # scheme: https
    # tls_config: {ca_file: /etc/chubby/certs/ca.pem}
    static_configs:
      # The health port of every replica, proxy and converter. Add an entry for each cell.
      - labels: {cell: prod}
        targets:
          - 192.0.2.1:7490
          - 192.0.2.2:7490
          - 192.0.2.3:7490
          - 192.0.2.53:7491
