{{- /* The stores, each with the directory at which pods mount its Secret. */}}
{{- define "fleettrace.stores" -}}
{{- $stores := deepCopy .Values.stores }}
{{- range $key, $store := $stores }}
{{- if $store.secretName }}
{{- $_ := set $store "secretDirectory" (printf "/etc/fleettrace-stores/%s" $key) }}
{{- end }}
{{- end }}
{{- toJson $stores }}
{{- end }}
