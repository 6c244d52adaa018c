{{- $name := include "fleettrace.name" . }}
# `helm uninstall` first has every recording stored, and its session told so.
apiVersion: batch/v1
kind: Job
metadata:
  name: {{ $name }}-drain
  namespace: {{ .Release.Namespace }}
  labels:
    {{- include "fleettrace.labels" . | nindent 4 }}
  annotations:
    helm.sh/hook: pre-delete
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded,hook-failed
spec:
  activeDeadlineSeconds: 240
  backoffLimit: 1
  template:
    {{- include "fleettrace.pod" (list . .Values.operator (include "fleettrace.bareDrainPod" .)) | nindent 4 }}

{{- define "fleettrace.bareDrainPod" -}}
{{- $name := include "fleettrace.name" . }}
metadata:
  labels:
    app.kubernetes.io/component: drain
spec:
  {{- include "fleettrace.placement" .Values.operator | nindent 2 }}
  serviceAccountName: {{ $name }}-operator
  restartPolicy: Never
  containers:
    - name: drain
      args: [operator, --drain]
      resources: {{ toJson .Values.operator.resources }}
      volumeMounts:
        - {name: settings, mountPath: /etc/fleettrace, readOnly: true}
  volumes:
    - name: settings
      configMap: {name: {{ $name }}-operator}
{{- end }}
