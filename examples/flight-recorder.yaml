# Keeps the last seconds of the checkout pods' nodes, and stores them whenever one is OOM-killed.
apiVersion: fleettrace.dev/v1alpha1
kind: TraceSession
metadata:
  name: checkout-oom
spec:
  target:
    podSelector:
      matchLabels: {app: checkout}
  mode: Ring
  presets: [system, processes, scheduling]
  triggers:
    - {name: oom, type: ContainerEnd, reasons: [OOMKilled]}
