{{- if .Values.podMonitor.enabled }}
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: {{ include "fleettrace.name" . }}
  namespace: {{ .Release.Namespace }}
  labels:
    {{- include "fleettrace.prometheusLabels" (list . .Values.podMonitor.labels) | nindent 4 }}
spec:
  selector:
    matchLabels:
      {{- include "fleettrace.labels" . | nindent 6 }}
  podTargetLabels: [app.kubernetes.io/component]
  podMetricsEndpoints:
    - {port: monitoring, interval: {{ .Values.podMonitor.interval }}}
{{- end }}
