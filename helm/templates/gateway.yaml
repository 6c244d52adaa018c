{{- with .Values.externalRelays }}
{{- if .machines }}
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ include "fleettrace.name" $ }}-gateway
  namespace: {{ $.Release.Namespace }}
  labels:
    {{- include "fleettrace.labels" $ | nindent 4 }}
spec:
  replicas: 1
  # A machine's connections must all end at one gateway.
  strategy: {type: Recreate}
  selector:
    matchLabels: {fleettrace.dev/role: gateway}
  template:
    metadata:
      labels:
        {{- include "fleettrace.labels" $ | nindent 8 }}
        app.kubernetes.io/component: gateway
        fleettrace.dev/role: gateway
    spec:
      {{- include "fleettrace.pod" (list $ $.Values.operator) | nindent 6 }}
      {{- include "fleettrace.placement" $.Values.operator | nindent 6 }}
      automountServiceAccountToken: false
      containers:
        - name: relay
          {{- include "fleettrace.container" (list $ 65532) | nindent 10 }}
          args:
            - gateway
            - --relays=:20001
            - --control=:8080
            - {{ include "fleettrace.guardFlag" $ }}
            - --monitoring=:8081
            {{- range .machines }}
            - {{ printf "--machine=%s" . | quote }}
            {{- end }}
          env: [{{ include "fleettrace.logFormat" $ }}]
          ports:
            - {name: relays, containerPort: 20001}
            - {name: control, containerPort: 8080}
            - {name: monitoring, containerPort: 8081}
          {{- include "fleettrace.healthChecks" $ | nindent 10 }}
          resources: {{ toJson $.Values.agents.relay.resources }}
          volumeMounts:
            - {{ include "fleettrace.guardMount" $ }}
      volumes:
        - {{ include "fleettrace.guardVolume" $ }}
---
apiVersion: v1
kind: Service
metadata:
  name: {{ include "fleettrace.name" $ }}-gateway
  namespace: {{ $.Release.Namespace }}
  labels:
    {{- include "fleettrace.labels" $ | nindent 4 }}
  annotations: {{ toJson .service.annotations }}
spec:
  type: {{ .service.type }}
  {{- with .service.loadBalancerSourceRanges }}
  loadBalancerSourceRanges: {{ toJson . }}
  {{- end }}
  selector: {fleettrace.dev/role: gateway}
  ports:
    - {name: relays, port: {{ .service.port }}, targetPort: relays}
{{- end }}
{{- end }}
