# Leave this out if Grafana has your Prometheus already. The dashboards work with any.
apiVersion: 1
datasources:
  - name: APNA Prometheus
    type: prometheus
    access: proxy
    url: http://127.0.0.1:9090
    jsonData:
      timeInterval: 15s  # no shorter than the scrape interval, or rates have gaps
