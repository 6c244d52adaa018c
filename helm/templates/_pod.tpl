{{/*
Completes one of the chart's pod templates with what every pod has, and with the user's values.

It takes (list $ BLOCK POD). BLOCK is the block of values for this kind of pod, such as
.Values.operator, and wins over .Values.common. POD is the template, as YAML. A container that
needs root says so in its own securityContext, which wins over .Values.common too.
*/}}
{{- define "fleettrace.pod" -}}
{{- $root := first . -}}
{{- $own := index . 1 -}}
{{- $pod := index . 2 | fromYaml -}}
{{- with $pod.Error }}{{ fail . }}{{ end -}}
{{- $common := $root.Values.common | default dict -}}
{{- $spec := $pod.spec -}}

{{- /* The pods dial each other by address and bring their own TLS, so they stay out of meshes. */ -}}
{{- $labels := dict "sidecar.istio.io/inject" "false" "istio.io/dataplane-mode" "none" "kuma.io/sidecar-injection" "disabled" -}}
{{- $annotations := dict "linkerd.io/inject" "disabled" "consul.hashicorp.com/connect-inject" "false" -}}
{{- /* Selectors depend on the chart's labels, so those win. */ -}}
{{- $labels = list $labels $common.podLabels $own.podLabels (include "fleettrace.labels" $root | fromYaml) $pod.metadata.labels -}}
{{- $annotations = list $annotations $pod.metadata.annotations $common.podAnnotations $own.podAnnotations -}}
{{- $_ := set $pod.metadata "labels" (include "fleettrace.overlay" $labels | fromJson) -}}
{{- $_ := set $pod.metadata "annotations" (include "fleettrace.overlay" $annotations | fromJson) -}}

{{- $security := list (dict "seccompProfile" (dict "type" "RuntimeDefault")) $common.podSecurityContext $spec.securityContext $own.podSecurityContext -}}
{{- $_ := set $spec "securityContext" (include "fleettrace.overlay" $security | fromJson) -}}
{{- $_ := set $spec "enableServiceLinks" false -}}
{{- range $key, $value := dict
  "tolerations" $own.tolerations
  "priorityClassName" ($own.priorityClassName | default $common.priorityClassName)
  "imagePullSecrets" $root.Values.image.pullSecrets
  "volumes" (concat $spec.volumes ($common.extraVolumes | default list) ($own.extraVolumes | default list)) -}}
{{- if $value }}{{ $_ := set $spec $key $value }}{{ end -}}
{{- end -}}

{{- $confined := dict "runAsNonRoot" true "allowPrivilegeEscalation" false "readOnlyRootFilesystem" true "capabilities" (dict "drop" (list "ALL")) -}}
{{- /* OpenShift gives each namespace its own range of ids, and refuses any other. */ -}}
{{- range list "runAsUser" "runAsGroup" -}}
{{- if not (or (include "fleettrace.openShift" $root) (hasKey $spec.securityContext .)) }}{{ $_ := set $confined . 65532 }}{{ end -}}
{{- end -}}
{{- $logFormat := dict "name" "FLEETTRACE_LOG_FORMAT" "value" $root.Values.logFormat -}}
{{- range $container := $spec.containers -}}
{{- /* Server-side apply refuses a name that stands twice, so the last one replaces the others. */ -}}
{{- $env := list -}}
{{- range $variable := concat (list $logFormat) (.env | default list) ($common.env | default list) ($own.env | default list) -}}
{{- range $env }}{{ if eq .name $variable.name }}{{ $env = without $env . }}{{ end }}{{ end -}}
{{- $env = append $env $variable -}}
{{- end -}}
{{- range $key, $value := dict
  "image" (.image | default (printf "%s:%s" $root.Values.image.repository (default $root.Chart.AppVersion $root.Values.image.tag)))
  "imagePullPolicy" (.imagePullPolicy | default $root.Values.image.pullPolicy)
  "terminationMessagePolicy" "FallbackToLogsOnError"
  "securityContext" (include "fleettrace.overlay" (list $confined $common.securityContext .securityContext $own.securityContext) | fromJson)
  "env" $env
  "envFrom" (concat ($common.envFrom | default list) ($own.envFrom | default list))
  "volumeMounts" (concat .volumeMounts ($common.extraVolumeMounts | default list) ($own.extraVolumeMounts | default list)) -}}
{{- if $value }}{{ $_ := set $container $key $value }}{{ end -}}
{{- end -}}
{{- end -}}
{{ toYaml $pod }}
{{- end }}

{{/* Takes a block of values with nodeSelector and affinity. */}}
{{- define "fleettrace.placement" -}}
nodeSelector: {{ merge (dict "kubernetes.io/os" "linux") .nodeSelector | toJson }}
{{- with .affinity }}
affinity: {{ toJson . }}
{{- end }}
{{- end }}
