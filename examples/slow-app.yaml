# An app that wants far more CPU than its limit allows. Any image with Python will do.
apiVersion: apps/v1
kind: Deployment
metadata: {name: slow-app}
spec:
  selector: {matchLabels: {app: slow-app}}
  template:
    metadata: {labels: {app: slow-app}}
    spec:
      terminationGracePeriodSeconds: 1
      containers:
        - name: app
          image: python:3
          command: [python3, -c, "while True: pass"]
          resources: {limits: {cpu: 100m, memory: 64Mi}}
