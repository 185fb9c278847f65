# Copy dashboards/grafana/*.json to the path below.
apiVersion: 1
providers:
  - name: apna
    folder: APNA
    type: file
    options:
      path: /var/lib/grafana/dashboards/apna
