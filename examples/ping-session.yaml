# The pods of ping.yaml: their spans, and the scheduling of their nodes.
apiVersion: fleettrace.dev/v1alpha1
kind: TraceSession
metadata:
  name: ping
spec:
  target:
    podSelector:
      matchLabels: {app: ping}
  duration: 4s
  presets: [apps, scheduling, system]
