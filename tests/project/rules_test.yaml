# promtool's unit tests of helm/files/rules.yaml.
rule_files: [../../helm/files/rules.yaml]
tests:
  - name: a healthy release, with a standby, a gateway, a retry and one postponed alert
    interval: 1m
    input_series:
      - {series: 'fleettrace_operator_leader{instance="a"}', values: 1x40}
      - {series: 'fleettrace_operator_leader{instance="b"}', values: 0x40}
      - {series: fleettrace_operator_task_failures_total, values: 0x40}
      - {series: 'fleettrace_relay_producers{app_kubernetes_io_component="agent"}', values: 0x3 1x36}
      - {series: 'fleettrace_relay_producers{app_kubernetes_io_component="gateway"}', values: 0x40}
      - {series: fleettrace_relay_dropped_bytes_total, values: 5x40}
      - {series: 'fleettrace_sessions_finished_total{phase="Succeeded"}', values: 0+1x40}
      - {series: 'fleettrace_operator_alert_requests_total{code="200"}', values: 0+1x40}
      - {series: 'fleettrace_operator_alert_requests_total{code="503"}', values: 0x5 1x34}
      - {series: 'fleettrace_operator_notifications_total{webhook="a",result="retried"}', values: 0+1x40}
    promql_expr_test:
      - expr: count_over_time(ALERTS{alertstate="firing"}[40m])
        eval_time: 40m
        exp_samples: []

  - name: everything fails
    interval: 1m
    input_series:
      - {series: 'fleettrace_operator_leader{instance="a"}', values: 1x5 0x20}
      - {series: fleettrace_operator_task_failures_total, values: 0x15 1x10}
      - {series: 'fleettrace_relay_producers{instance="agent-a"}', values: 0x25}
      - {series: fleettrace_relay_dropped_bytes_total, values: 0x15 4096x10}
      - {series: 'fleettrace_sessions_finished_total{phase="Failed"}', values: 0x15 1x10}
      - {series: 'fleettrace_operator_alert_requests_total{code="401"}', values: 0+1x25}
      - {series: 'fleettrace_operator_notifications_total{webhook="oncall",result="failed"}', values: 0x15 1x10}
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 20m
        exp_samples:
          - {labels: '{alertname="FleettraceOperatorDown"}', value: 1}
          - {labels: '{alertname="FleettraceOperatorErrors"}', value: 1}
          - {labels: '{alertname="FleettraceProbesDown"}', value: 1}
          - {labels: '{alertname="FleettraceDataDropped"}', value: 1}
          - {labels: '{alertname="FleettraceSessionsFailing"}', value: 1}
          - {labels: '{alertname="FleettraceAlertsRefused"}', value: 1}
          - {labels: '{alertname="FleettraceNotificationsFailing"}', value: 1}
    alert_rule_test:
      - alertname: FleettraceNotificationsFailing
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: warning, webhook: oncall}
            exp_annotations:
              summary: The webhook oncall has missed a notification.
              description: The session has an Event with the reason NotificationFailed, which says why.

  - name: an operator that is not scraped at all
    interval: 1m
    input_series: []
    promql_expr_test:
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 6m
        exp_samples:
          - {labels: '{alertname="FleettraceOperatorDown"}', value: 1}
