{{/* A host pod. The operator adds its name, its job, its Secrets, its memory and its disk. */}}
{{- define "fleettrace.hostPod" -}}
{{ include "fleettrace.pod" (list . .Values.host (include "fleettrace.bareHostPod" .)) }}
{{- end }}

{{- define "fleettrace.bareHostPod" -}}
metadata:
  labels:
    app.kubernetes.io/component: host
  # Moving a host ends its recording, so autoscalers are asked not to. A drain still evicts it.
  # The operator lifts this for a flight recorder, which gets a new host.
  annotations:
    karpenter.sh/do-not-disrupt: "true"
    cluster-autoscaler.kubernetes.io/safe-to-evict: "false"
spec:
  {{- include "fleettrace.placement" .Values.host | nindent 2 }}
  serviceAccountName: {{ include "fleettrace.name" . }}-host
  automountServiceAccountToken: false
  # A host that is killed starts again, to store what it has written.
  restartPolicy: OnFailure
  containers:
    - name: host
      args:
        - host
        - --job=/etc/fleettrace-job/job
        - --relays=:20001
        - --control=:8080
        - {{ include "fleettrace.guardFlag" . }}
        - --directory=/var/lib/fleettrace
        - --result=/dev/termination-log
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

{{/*
A pod that answers a question about a stored trace. It counts as a host, so that it has a host's
identity and is let through to the stores. It serves nothing, and so has no port and no certificate.
*/}}
{{- define "fleettrace.answerPod" -}}
{{- $pod := include "fleettrace.bareHostPod" . | fromYaml -}}
{{- $container := first $pod.spec.containers -}}
{{- $_ := unset $container "ports" -}}
{{- $_ := set $container "args" (list "answer" "--job=/etc/fleettrace-job/job" "--directory=/var/lib/fleettrace" "--result=/dev/termination-log") -}}
{{- $_ := set $container "volumeMounts" (list (first $container.volumeMounts) (last $container.volumeMounts)) -}}
{{- $_ := set $pod.spec "volumes" (slice $pod.spec.volumes 0 2) -}}
{{- $_ := set $pod.spec "restartPolicy" "Never" -}}
{{ include "fleettrace.pod" (list . .Values.host (toYaml $pod)) }}
{{- end }}
