# Alerts on fleettrace's own health. Prometheus can load this file as it is, and the chart's
# prometheusRule.enabled makes a PrometheusRule of it.
groups:
  - name: fleettrace
    rules:
      - alert: FleettraceOperatorDown
        expr: absent(fleettrace_operator_leader == 1)
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: No fleettrace operator leads, so no session starts and no notification is sent.
          description: Read the operator's log, and check that Prometheus scrapes its port 8081.
      - alert: FleettraceOperatorErrors
        expr: sum(increase(fleettrace_operator_task_failures_total[15m])) > 0
        labels: {severity: warning}
        annotations:
          summary: The fleettrace operator has had an unexpected error.
          description: The operator's log has the error.
      - alert: FleettraceProbesDown
        expr: fleettrace_relay_producers{app_kubernetes_io_component!="gateway"} == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The fleettrace agent at {{ $labels.instance }} has no probes.
          description: Its node records no system data. Read the log of the container probes.
      - alert: FleettraceDataDropped
        expr: sum(increase(fleettrace_relay_dropped_bytes_total[15m])) > 0
        labels: {severity: warning}
        annotations:
          summary: fleettrace agents have dropped trace data, because a queue was full.
          description: The status of each Degraded session names the nodes and the fix.
      - alert: FleettraceSessionsFailing
        expr: sum(increase(fleettrace_sessions_finished_total{phase="Failed"}[30m])) > 0
        labels: {severity: info}
        annotations:
          summary: A TraceSession has failed.
          description: Run `kubectl get tracesessions -A -o wide` to see why.
      - alert: FleettraceAlertsRefused
        expr: sum by (code) (increase(fleettrace_operator_alert_requests_total{code!="200"}[10m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: fleettrace keeps answering Alertmanager with {{ $labels.code }}.
          description: 401 means a wrong token. The operator's log explains any other code.
      - alert: FleettraceNotificationsFailing
        expr: sum by (webhook) (increase(fleettrace_operator_notifications_total{result="failed"}[30m])) > 0
        labels: {severity: warning}
        annotations:
          summary: The webhook {{ $labels.webhook }} has missed a notification.
          description: The session has an Event with the reason NotificationFailed, which says why.
