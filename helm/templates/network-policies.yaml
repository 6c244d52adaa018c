{{- if .Values.networkPolicy.enabled }}
{{- $own := include "fleettrace.labels" . | fromYaml }}
{{- $pods := dict }}
{{- range list "operator" "agent" "gateway" "host" "otlp" }}
{{- $_ := set $pods . (dict "podSelector" (dict "matchLabels" (merge (dict "app.kubernetes.io/component" .) $own))) }}
{{- end }}
{{- $control := dict "from" (list $pods.operator) "ports" (list (dict "port" 8080)) }}
{{- $peers := dict "from" (list $pods.host) "ports" $control.ports }}
{{- $monitoring := dict "ports" (list (dict "port" 8081)) }}
{{- with .Values.networkPolicy.monitoringFrom }}{{ $_ := set $monitoring "from" . }}{{ end }}
{{- $relays := list (dict "port" 20001) }}
{{- $toHosts := list (dict "to" (list $pods.host) "ports" $relays) }}
{{- $policies := dict
  "operator" (dict "ingress" (list $monitoring (dict "ports" (list (dict "port" (include "fleettrace.downloadPort" . | int))))))
  "agent" (dict "ingress" (list $control $monitoring) "egress" $toHosts)
  "host" (dict "ingress" (list $control $peers (dict "from" (list $pods.agent $pods.gateway) "ports" $relays))) }}
{{- if .Values.externalRelays.machines }}
{{- $outside := dict "ports" $relays }}
{{- with .Values.networkPolicy.externalRelaysFrom }}{{ $_ := set $outside "from" . }}{{ end }}
{{- $_ := set $policies "gateway" (dict "ingress" (list $control $monitoring $outside) "egress" $toHosts) }}
{{- end }}
{{- if include "fleettrace.hasReceiver" . }}
{{- $senders := dict "ports" (list (dict "port" 4317) (dict "port" 4318)) }}
{{- with .Values.networkPolicy.otlpFrom }}{{ $_ := set $senders "from" . }}{{ end }}
{{- $_ := set $policies "otlp" (dict "ingress" (list $control $monitoring $senders) "egress" (list (dict "to" (list $pods.host) "ports" $control.ports))) }}
{{- $_ := set $policies.host "ingress" (append $policies.host.ingress (dict "from" (list $pods.otlp) "ports" $control.ports)) }}
{{- end }}
{{- if include "fleettrace.hasAlerts" . }}
{{- $alertmanagers := dict "ports" (list (dict "port" 8083)) }}
{{- with .Values.networkPolicy.alertsFrom }}{{ $_ := set $alertmanagers "from" . }}{{ end }}
{{- $_ := set $policies.operator "ingress" (append $policies.operator.ingress $alertmanagers) }}
{{- end }}
{{- range $component, $rules := $policies }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ include "fleettrace.name" $ }}-{{ $component }}
  namespace: {{ $.Release.Namespace }}
  labels:
    {{- include "fleettrace.labels" $ | nindent 4 }}
spec:
  {{- merge $rules (get $pods $component) | toYaml | nindent 2 }}
  policyTypes: [Ingress{{ if $rules.egress }}, Egress{{ end }}]
{{- end }}
{{- if include "fleettrace.hasProfiler" . }}
---
# The profiler uses no network at all.
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ include "fleettrace.name" . }}-profiler
  namespace: {{ .Release.Namespace }}
  labels:
    {{- include "fleettrace.labels" . | nindent 4 }}
spec:
  podSelector:
    matchLabels: {{ merge (dict "app.kubernetes.io/component" "profiler") $own | toJson }}
  policyTypes: [Ingress, Egress]
{{- end }}
{{- end }}
