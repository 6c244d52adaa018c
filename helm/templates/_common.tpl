{{- define "fleettrace.name" -}}
{{- ternary .Release.Name (printf "%s-fleettrace" .Release.Name) (contains "fleettrace" .Release.Name) | trunc 45 | trimSuffix "-" -}}
{{- end }}

{{- define "fleettrace.labels" -}}
app.kubernetes.io/name: fleettrace
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{/* Takes a block of values with nodeSelector and affinity. */}}
{{- define "fleettrace.placement" -}}
nodeSelector: {{ merge (dict "kubernetes.io/os" "linux") .nodeSelector | toJson }}
affinity: {{ toJson .affinity }}
{{- end }}

{{/* Takes (list $ BLOCK), where BLOCK has tolerations and priorityClassName. */}}
{{- define "fleettrace.pod" -}}
{{- $own := index . 1 -}}
tolerations: {{ toJson $own.tolerations }}
priorityClassName: {{ quote $own.priorityClassName }}
imagePullSecrets: {{ toJson (first .).Values.image.pullSecrets }}
enableServiceLinks: false
securityContext:
  seccompProfile: {type: RuntimeDefault}
{{- end }}

{{/* Takes (list $ UID). */}}
{{- define "fleettrace.container" -}}
{{- $root := first . -}}
{{- $uid := index . 1 -}}
image: {{ printf "%s:%s" $root.Values.image.repository (default $root.Chart.AppVersion $root.Values.image.tag) | quote }}
imagePullPolicy: {{ $root.Values.image.pullPolicy }}
terminationMessagePolicy: FallbackToLogsOnError
securityContext:
  runAsUser: {{ $uid }}
  runAsGroup: {{ $uid }}
  runAsNonRoot: {{ ne $uid 0 }}
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: {drop: [ALL]}
{{- end }}

{{/* How a control API knows the operator: by its certificate, or else by a token. */}}
{{- define "fleettrace.guardFlag" -}}
{{ ternary "--tls=/etc/fleettrace-tls" "--token-file=/etc/fleettrace-tls/token" .Values.tls.enabled }}
{{- end }}

{{- define "fleettrace.guardMount" -}}
{name: tls, mountPath: /etc/fleettrace-tls, readOnly: true}
{{- end }}

{{/* The operator makes the agents' certificate, and their pods wait for it. */}}
{{- define "fleettrace.guardVolume" -}}
{name: tls, secret: {secretName: {{ include "fleettrace.name" . }}-{{ ternary "agent-tls" "control" .Values.tls.enabled }}}}
{{- end }}

{{- define "fleettrace.healthChecks" -}}
startupProbe:
  httpGet: {path: /healthz, port: monitoring}
  periodSeconds: 2
  timeoutSeconds: 2
  failureThreshold: 60
livenessProbe:
  httpGet: {path: /healthz, port: monitoring}
  periodSeconds: 30
  timeoutSeconds: 10
{{- end }}

{{- define "fleettrace.logFormat" -}}
{name: FLEETTRACE_LOG_FORMAT, value: {{ .Values.logFormat }}}
{{- end }}
