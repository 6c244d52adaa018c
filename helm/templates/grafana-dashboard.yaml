{{- if dig "grafanaDashboard" "enabled" false .Values.AsMap }}
{{- $labels := .Values.grafanaDashboard.labels | default (dict "grafana_dashboard" "1") }}
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ include "fleettrace.name" . }}-dashboard
  namespace: {{ .Release.Namespace }}
  labels:
    {{- merge (include "fleettrace.labels" . | fromYaml) $labels | toYaml | nindent 4 }}
data:
  fleettrace.json: |
    {{- .Files.Get "files/dashboard.json" | nindent 4 }}
{{- end }}
