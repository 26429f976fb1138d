apiVersion: 1
providers:
  - name: linecal
    folder: linecal
    type: file
    options:
      path: /etc/grafana/dashboards
