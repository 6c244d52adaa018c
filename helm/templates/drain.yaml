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
    spec:
      {{- include "fleettrace.pod" (list . .Values.operator) | nindent 6 }}
      {{- include "fleettrace.placement" .Values.operator | nindent 6 }}
      serviceAccountName: {{ $name }}-operator
      restartPolicy: Never
      containers:
        - name: drain
          {{- include "fleettrace.container" (list . 65532) | nindent 10 }}
          args: [operator, --drain]
          resources: {{ toJson .Values.operator.resources }}
          volumeMounts:
            - {name: settings, mountPath: /etc/fleettrace, readOnly: true}
      volumes:
        - name: settings
          configMap: {name: {{ $name }}-operator}
