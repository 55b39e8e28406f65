apiVersion: 1
providers:
  - name: gibbs-monitor
    type: file
    options:
      path: /etc/grafana/dashboards
