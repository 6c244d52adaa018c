# Who ran on which CPU, by pod, on the nodes where the checkout pods run. See docs/queries.md.
apiVersion: fleettrace.dev/v1alpha1
kind: TraceSession
metadata:
  name: noisy-neighbour
spec:
  target:
    podSelector:
      matchLabels: {app: checkout}
  duration: 5s
  presets: [scheduling]
