{{- /*
kubectl knows no hooks, and would run this Job at once. Helm and Argo CD, which do know them, give
the chart the cluster's kinds. A plain `helm template` gives it only API groups, and so gets no Job.
*/}}
{{- if .Capabilities.APIVersions.Has "batch/v1/Job" }}
# `helm uninstall` first has every recording stored, and its session told so.
apiVersion: batch/v1
kind: Job
metadata:
  name: {{ include "fleettrace.name" . }}-drain
  namespace: {{ .Release.Namespace }}
  labels:
    {{- include "fleettrace.labels" . | nindent 4 }}
  annotations:
    helm.sh/hook: pre-delete
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded,hook-failed
spec:
  activeDeadlineSeconds: 240
  backoffLimit: 1
  # If it was applied by mistake, it must not stay, since its template cannot be changed.
  ttlSecondsAfterFinished: 120
  template:
    {{- include "fleettrace.pod" (list . .Values.operator (include "fleettrace.bareDrainPod" .)) | nindent 4 }}
{{- end }}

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
      env:
        - {name: FLEETTRACE_HOOK_JOB, value: {{ $name }}-drain}
      resources: {{ toJson .Values.operator.resources }}
      volumeMounts:
        - {name: settings, mountPath: /etc/fleettrace, readOnly: true}
  volumes:
    - name: settings
      configMap: {name: {{ $name }}-operator}
{{- end }}
