# Ten seconds of system counters and processes, from every node of the web pool.
apiVersion: fleettrace.dev/v1alpha1
kind: TraceSession
metadata:
  name: checkout-latency
spec:
  target:
    nodeSelector:
      matchLabels: {pool: web}
  duration: 10s
  presets: [system, processes]
