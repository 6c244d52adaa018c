{{/* "true" if the chart runs a store of its own, and otherwise empty. */}}
{{- define "fleettrace.hasBundledStore" -}}
{{- $wanted := toString (include "fleettrace.bundledStore" . | fromJson).enabled -}}
{{- if or (eq $wanted "true") (and (eq $wanted "auto") (not .Values.stores)) }}true{{ end -}}
{{- end }}

{{/*
The block bundledStore. `helm upgrade --reuse-values` from an older chart has none of it, so the
defaults of values.yaml are repeated here.
*/}}
{{- define "fleettrace.bundledStore" -}}
{{- $given := .Values.bundledStore | default dict -}}
{{- $image := dict "repository" "chrislusf/seaweedfs" "tag" "4.48_large_disk" "pullPolicy" "IfNotPresent" -}}
{{- $image = include "fleettrace.overlay" (list $image $given.image) | fromJson -}}
{{- $resources := dict "requests" (dict "cpu" "20m" "memory" "256Mi") "limits" (dict "memory" "1Gi") -}}
{{- $defaults := dict "enabled" "auto" "expiry" "168h" "size" "10Gi" "resources" $resources "nodeSelector" dict -}}
{{ include "fleettrace.overlay" (list $defaults $given (dict "image" $image)) }}
{{- end }}

{{/* The name by which a session picks the bundled store. */}}
{{- define "fleettrace.bundledStoreKey" -}}
{{ ternary "bundled" "default" (hasKey (.Values.stores | default dict) "default") }}
{{- end }}

{{- /* The stores, each with the directory at which pods mount its Secret. */}}
{{- define "fleettrace.stores" -}}
{{- $stores := deepCopy (.Values.stores | default dict) }}
{{- if include "fleettrace.hasBundledStore" . }}
{{- $name := printf "%s-store" (include "fleettrace.name" .) }}
{{- $key := include "fleettrace.bundledStoreKey" . }}
{{- if hasKey $stores $key }}
{{- fail "stores.bundled: with bundledStore.enabled=true, the bundled store has this name; choose another" }}
{{- end }}
{{- $_ := set $stores $key (dict
  "url" "s3://fleettrace-bundled"
  "endpoint" (printf "http://%s.%s.svc:8333" $name .Release.Namespace)
  "region" "us-east-1"
  "secretName" $name
  "bundled" (dict "name" $name "expiry" (include "fleettrace.bundledStore" . | fromJson).expiry)) }}
{{- end }}
{{- range $key, $store := $stores }}
{{- if $store.secretName }}
{{- $_ := set $store "secretDirectory" (printf "/etc/fleettrace-stores/%s" $key) }}
{{- end }}
{{- end }}
{{- toJson $stores }}
{{- end }}
