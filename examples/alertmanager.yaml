# Alertmanager's configuration for a release named fleettrace in the namespace fleettrace. Add the
# first route and the receiver to your own. Mount the token at the path of credentials_file.
# With the Prometheus operator, you can apply alertmanager-config.yaml instead.
route:
  receiver: oncall
  routes:
    - receiver: fleettrace
      continue: true  # Your other routes get each alert too.
      group_by: [alertname, namespace]
      # A ring holds only the last seconds, so an alert must not wait for others.
      group_wait: 0s
      group_interval: 10s
    # Once a route has matched, Alertmanager no longer falls back to the receiver at the top.
    - receiver: oncall

receivers:
  - name: oncall  # This stands for your own receivers.
  - name: fleettrace
    webhook_configs:
      - url: http://fleettrace-alerts.fleettrace.svc:8083/v1/alerts
        send_resolved: true
        max_alerts: 500
        http_config:
          authorization:
            credentials_file: /etc/alertmanager/secrets/fleettrace-alerts/token
