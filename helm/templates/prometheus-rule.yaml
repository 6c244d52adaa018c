{{- if dig "prometheusRule" "enabled" false .Values.AsMap }}
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: {{ include "fleettrace.name" . }}
  namespace: {{ .Release.Namespace }}
  labels:
    {{- include "fleettrace.prometheusLabels" (list . .Values.prometheusRule.labels) | nindent 4 }}
spec:
  {{- .Files.Get "files/rules.yaml" | fromYaml | toYaml | nindent 2 }}
{{- end }}
