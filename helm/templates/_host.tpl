{{/* A host pod. The operator adds its name, its job, its Secrets, its memory and its disk. */}}
{{- define "fleettrace.hostPod" -}}
metadata:
  labels:
    {{- include "fleettrace.labels" . | nindent 4 }}
    app.kubernetes.io/component: host
    {{- with .Values.host.podLabels }}
    {{- toYaml . | nindent 4 }}
    {{- end }}
  annotations: {{ toJson .Values.host.podAnnotations }}
spec:
  {{- include "fleettrace.pod" (list . .Values.host) | nindent 2 }}
  {{- include "fleettrace.placement" .Values.host | nindent 2 }}
  serviceAccountName: {{ include "fleettrace.name" . }}-host
  automountServiceAccountToken: false
  # A host that is killed starts again, to store what it has written.
  restartPolicy: OnFailure
  containers:
    - name: host
      {{- include "fleettrace.container" (list . 65532) | nindent 6 }}
      args:
        - host
        - --job=/etc/fleettrace-job/job
        - --relays=:20001
        - --control=:8080
        - {{ include "fleettrace.guardFlag" . }}
        - --directory=/var/lib/fleettrace
        - --result=/dev/termination-log
      env: [{{ include "fleettrace.logFormat" . }}]
      ports:
        - {name: relays, containerPort: 20001}
        - {name: control, containerPort: 8080}
      resources:
        requests: {cpu: {{ quote .Values.host.cpu.request }}}
        limits: {cpu: {{ quote .Values.host.cpu.limit }}}
      volumeMounts:
        - {name: job, mountPath: /etc/fleettrace-job, readOnly: true}
        {{- if not .Values.tls.enabled }}
        - {{ include "fleettrace.guardMount" . }}
        {{- end }}
        - {name: trace, mountPath: /var/lib/fleettrace}
  volumes:
    - name: job
      downwardAPI:
        items:
          - path: job
            fieldRef: {fieldPath: "metadata.annotations['fleettrace.dev/job']"}
    - name: trace
      emptyDir: {}
    {{- if not .Values.tls.enabled }}
    - {{ include "fleettrace.guardVolume" . }}
    {{- end }}
{{- end }}
