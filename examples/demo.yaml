# What `make demo` records: the defaults, for three seconds.
apiVersion: fleettrace.dev/v1alpha1
kind: TraceSession
metadata:
  name: demo
spec:
  duration: 3s
