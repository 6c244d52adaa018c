{{- if dig "prometheusRule" "enabled" false .Values.AsMap }}
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: {{ include "fleettrace.name" . }}
  namespace: {{ .Release.Namespace }}
  labels:
    {{- merge (include "fleettrace.labels" . | fromYaml) (.Values.prometheusRule.labels | default dict) | toYaml | nindent 4 }}
spec:
  {{- .Files.Get "files/rules.yaml" | fromYaml | toYaml | nindent 2 }}
{{- end }}
