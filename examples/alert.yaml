# Stores a snapshot when the alert CheckoutSlow fires for a checkout pod, and tells the webhook
# oncall what it shows. The chart needs alerts.enabled and webhooks.oncall.
apiVersion: fleettrace.dev/v1alpha1
kind: TraceSession
metadata:
  name: checkout-alerts
spec:
  target:
    podSelector:
      matchLabels: {app: checkout}
  mode: Ring
  presets: [system, scheduling]
  triggers:
    - name: slow
      type: Alert
      alert: {name: CheckoutSlow, labels: {severity: page}}
      maxCount: 10
  notify: [oncall]
