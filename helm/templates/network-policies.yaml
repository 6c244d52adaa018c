{{- if .Values.networkPolicy.enabled }}
{{- $own := include "fleettrace.labels" . | fromYaml }}
{{- $pods := dict }}
{{- range list "operator" "agent" "gateway" "host" }}
{{- $_ := set $pods . (dict "podSelector" (dict "matchLabels" (merge (dict "app.kubernetes.io/component" .) $own))) }}
{{- end }}
{{- $control := dict "from" (list $pods.operator) "ports" (list (dict "port" 8080)) }}
{{- $monitoring := dict "from" .Values.networkPolicy.monitoringFrom "ports" (list (dict "port" 8081)) }}
{{- $relays := list (dict "port" 20001) }}
{{- $toHosts := list (dict "to" (list $pods.host) "ports" $relays) }}
{{- $policies := dict
  "operator" (dict "ingress" (list $monitoring (dict "ports" (list (dict "port" 8082)))))
  "agent" (dict "ingress" (list $control $monitoring) "egress" $toHosts)
  "host" (dict "ingress" (list $control (dict "from" (list $pods.agent $pods.gateway) "ports" $relays))) }}
{{- if .Values.externalRelays.machines }}
{{- $outside := dict "from" .Values.networkPolicy.externalRelaysFrom "ports" $relays }}
{{- $_ := set $policies "gateway" (dict "ingress" (list $control $monitoring $outside) "egress" $toHosts) }}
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
{{- end }}
