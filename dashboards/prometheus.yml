# Has a Prometheus on the same machine scrape an apnactl daemon. To scrape from elsewhere, set
# `metrics` in the daemon's configuration, and list that address here.
rule_files:
  - alerts.yml
scrape_configs:
  - job_name: apna
    scrape_interval: 15s
    static_configs:
      - targets: ["127.0.0.1:9754"]
