{{/* "true" or empty. `helm upgrade --reuse-values` from an older chart has no such block. */}}
{{- define "fleettrace.hasAlerts" -}}
{{- if dig "alerts" "enabled" false .Values.AsMap }}true{{ end -}}
{{- end }}

{{/* The webhooks, each with the directory at which the operator mounts its Secret. */}}
{{- define "fleettrace.webhooks" -}}
{{- $webhooks := deepCopy (.Values.webhooks | default dict) }}
{{- range $key, $webhook := $webhooks }}
{{- if $webhook.secretName }}
{{- $_ := set $webhook "secretDirectory" (printf "/etc/fleettrace-webhooks/%s" $key) }}
{{- else if not $webhook.url }}
{{- fail (printf "webhooks.%s needs a url or a secretName" $key) }}
{{- end }}
{{- end }}
{{- toJson $webhooks }}
{{- end }}

{{/* The labels of an object for the Prometheus operator. It takes the root, and the user's labels. */}}
{{- define "fleettrace.prometheusLabels" -}}
{{- $root := first . }}
{{- $labels := merge (include "fleettrace.labels" $root | fromYaml) (last . | default dict) }}
{{- with $root.Values.prometheusRelease }}
{{- $_ := merge $labels (dict "release" .) }}
{{- end }}
{{- toYaml $labels }}
{{- end }}
