# The route to a release named fleettrace in the namespace fleettrace, for the Prometheus operator
# and kube-prometheus-stack. Apply it in Alertmanager's namespace, beside a copy of the token.
#
# It gets the alerts of other namespaces, and those of nodes, only if the Alertmanager has
#   alertmanagerConfigMatcherStrategy: {type: OnNamespaceExceptForAlertmanagerNamespace}
#
# Once a route has matched, Alertmanager no longer falls back to the receiver at the top. If you rely
# on that receiver, first end your own routes with one that names it and has no matchers.
apiVersion: monitoring.coreos.com/v1alpha1
kind: AlertmanagerConfig
metadata:
  name: fleettrace
spec:
  route:
    receiver: fleettrace
    groupBy: [alertname, namespace]
    groupWait: 0s
    groupInterval: 10s
  receivers:
    - name: fleettrace
      webhookConfigs:
        - url: http://fleettrace-alerts.fleettrace.svc:8083/v1/alerts
          sendResolved: true
          maxAlerts: 500
          httpConfig:
            authorization:
              credentials: {name: fleettrace-alerts, key: token}
