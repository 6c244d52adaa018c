{{- define "fleettrace.name" -}}
{{- ternary .Release.Name (printf "%s-fleettrace" .Release.Name) (contains "fleettrace" .Release.Name) | trunc 45 | trimSuffix "-" -}}
{{- end }}

{{- define "fleettrace.labels" -}}
app.kubernetes.io/name: fleettrace
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{/* "true" on OpenShift, and otherwise empty. */}}
{{- define "fleettrace.openShift" -}}
{{- $wanted := toString (dig "openShift" "auto" .Values.AsMap) -}}
{{- if or (eq $wanted "true") (and (eq $wanted "auto") (.Capabilities.APIVersions.Has "security.openshift.io/v1")) }}true{{ end -}}
{{- end }}

{{/* Each is "true" or empty. `helm upgrade --reuse-values` from an older chart has neither block. */}}
{{- define "fleettrace.hasReceiver" -}}
{{- if dig "otlp" "enabled" false .Values.AsMap }}true{{ end -}}
{{- end }}

{{- define "fleettrace.hasProfiler" -}}
{{- if dig "profiler" "enabled" false .Values.AsMap }}true{{ end -}}
{{- end }}

{{/* Takes a list of maps. A later map's key wins, and a null removes the key. */}}
{{- define "fleettrace.overlay" -}}
{{- $all := dict -}}
{{- range . }}{{ range $key, $value := . -}}
{{- if kindIs "invalid" $value }}{{ $_ := unset $all $key }}{{ else }}{{ $_ := set $all $key $value }}{{ end -}}
{{- end }}{{ end -}}
{{ toJson $all }}
{{- end }}

{{/* Takes a quantity such as 256Mi, and gives its number of bytes. */}}
{{- define "fleettrace.bytes" -}}
{{- $unit := regexFind "[kKMGT]i?$" (toString .) -}}
{{- $factors := dict "" 1 "k" 1e3 "M" 1e6 "G" 1e9 "T" 1e12 "Ki" 1024 "Mi" 1048576 "Gi" 1073741824 "Ti" 1099511627776 -}}
{{ mulf (trimSuffix $unit (toString .)) (get $factors $unit) | int64 }}
{{- end }}

{{- define "fleettrace.downloadPort" -}}
{{ .Values.operator.downloadPort | default 10250 | int }}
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
{{- $path := dict "httpGet" (dict "path" "/healthz" "port" "monitoring") -}}
{{- $startup := dict "periodSeconds" 2 "timeoutSeconds" 10 "failureThreshold" 300 -}}
{{- $liveness := dict "periodSeconds" 30 "timeoutSeconds" 10 -}}
startupProbe: {{ include "fleettrace.overlay" (list $startup .Values.startupProbe $path) }}
livenessProbe: {{ include "fleettrace.overlay" (list $liveness .Values.livenessProbe $path) }}
{{- end }}
