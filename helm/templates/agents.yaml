{{- if .Values.agents.enabled }}
{{- $pod := include "fleettrace.agentPod" . | fromYaml }}
{{- $_ := set $pod.metadata.labels "fleettrace.dev/role" "standing-agent" }}
{{- $_ := merge $pod.spec (include "fleettrace.placement" .Values.agents | fromYaml) }}
apiVersion: apps/v1
kind: DaemonSet
metadata:
  name: {{ include "fleettrace.name" . }}-agent
  namespace: {{ .Release.Namespace }}
  labels:
    {{- include "fleettrace.labels" . | nindent 4 }}
spec:
  selector:
    matchLabels:
      fleettrace.dev/role: standing-agent
  updateStrategy:
    rollingUpdate: {maxUnavailable: 25%}
  template:
    {{- toYaml $pod | nindent 4 }}
{{- end }}
