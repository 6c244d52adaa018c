{{- if not .Values.tls.enabled }}
{{- $name := printf "%s-control" (include "fleettrace.name" .) }}
{{- $kept := lookup "v1" "Secret" .Release.Namespace $name | dig "data" "token" "" }}
# Without TLS, what the operator shows to relays and hosts. An upgrade keeps it.
apiVersion: v1
kind: Secret
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace }}
  labels:
    {{- include "fleettrace.labels" . | nindent 4 }}
data:
  token: {{ $kept | default (randAlphaNum 48 | b64enc) | quote }}
{{- end }}
