# The nodes that run checkout pods keep their last five minutes, which are stored as a snapshot when
# one of those pods is OOM-killed.
apiVersion: fleettrace.dev/v1alpha1
kind: TraceSession
metadata:
  name: checkout-oom
spec:
  target:
    podSelector:
      matchLabels: {app: checkout}
  mode: Ring
  keep: 5m
  presets: [system, processes, scheduling]
  triggers:
    - {name: oom, type: ContainerEnd, reasons: [OOMKilled], refill: 1h}
