{{- $name := include "fleettrace.name" . }}
{{- $settings := dict
  "namespace" .Release.Namespace
  "name" $name
  "tls" .Values.tls.enabled
  "certificateLifetime" .Values.tls.certificateLifetime
  "stores" (include "fleettrace.stores" . | fromJson)
  "externalMachines" .Values.externalRelays.machines
  "limits" .Values.limits
  "timeouts" .Values.timeouts
  "agentRevision" (ternary (include "fleettrace.agentRevision" .) nil .Values.agents.enabled)
  "hostPod" (include "fleettrace.hostPod" . | fromYaml)
  "answerPod" (include "fleettrace.answerPod" . | fromYaml)
  "agentPod" (include "fleettrace.agentPod" . | fromYaml) }}
{{- if include "fleettrace.hasReceiver" . }}
{{- $_ := merge $settings (dict "hasReceiver" true "spanAttributes" (.Values.otlp.attributes | default list)) }}
{{- end }}
{{- if include "fleettrace.hasProfiler" . }}
{{- $_ := merge $settings (dict "hasProfiler" true "profilerPod" (include "fleettrace.profilerPod" . | fromYaml)) }}
{{- end }}
{{- if include "fleettrace.hasAlerts" . }}
{{- $_ := set $settings "hasAlerts" true }}
{{- with .Values.alerts.exporters }}
{{- $_ := set $settings "alertExporters" . }}
{{- end }}
{{- if .Values.alerts.secretName }}
{{- $_ := set $settings "alertTokenFile" "/etc/fleettrace-alerts/token" }}
{{- end }}
{{- end }}
{{- with include "fleettrace.webhooks" . | fromJson }}
{{- $_ := set $settings "webhooks" . }}
{{- end }}
{{- $settings = toPrettyJson $settings }}
# It also owns all that the operator makes.
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ $name }}-operator
  namespace: {{ .Release.Namespace }}
  labels:
    {{- include "fleettrace.labels" . | nindent 4 }}
data:
  settings.json: |
    {{- $settings | nindent 4 }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ $name }}-operator
  namespace: {{ .Release.Namespace }}
  labels:
    {{- include "fleettrace.labels" . | nindent 4 }}
    app.kubernetes.io/component: operator
spec:
  replicas: {{ .Values.operator.replicas }}
  selector:
    matchLabels:
      {{- include "fleettrace.labels" . | nindent 6 }}
      app.kubernetes.io/component: operator
  template:
    {{- $pod := include "fleettrace.pod" (list . .Values.operator (include "fleettrace.bareOperatorPod" .)) | fromYaml }}
    {{- $_ := set $pod.metadata.annotations "checksum/settings" (sha256sum $settings) }}
    {{- toYaml $pod | nindent 4 }}

{{- define "fleettrace.bareOperatorPod" -}}
{{- $name := include "fleettrace.name" . }}
{{- $stores := include "fleettrace.stores" . | fromJson }}
{{- $webhooks := include "fleettrace.webhooks" . | fromJson }}
{{- $hasAlerts := include "fleettrace.hasAlerts" . }}
{{- $alertSecret := ternary (dig "alerts" "secretName" "" .Values.AsMap) "" (not (empty $hasAlerts)) }}
metadata:
  labels:
    app.kubernetes.io/component: operator
spec:
  {{- include "fleettrace.placement" .Values.operator | nindent 2 }}
  serviceAccountName: {{ $name }}-operator
  terminationGracePeriodSeconds: 10
  containers:
    - name: operator
      args:
        - operator
        - --monitoring=:8081
        - --downloads=:{{ include "fleettrace.downloadPort" . }}
        {{- if $hasAlerts }}
        - --alerts=:8083
        {{- end }}
      ports:
        - {name: monitoring, containerPort: 8081}
        - {name: downloads, containerPort: {{ include "fleettrace.downloadPort" . }}}
        {{- if $hasAlerts }}
        - {name: alerts, containerPort: 8083}
        {{- end }}
      {{- include "fleettrace.healthChecks" . | nindent 6 }}
      readinessProbe:
        httpGet: {path: /readyz, port: monitoring}
        periodSeconds: 3
        timeoutSeconds: 10
      resources: {{ toJson .Values.operator.resources }}
      volumeMounts:
        - {name: settings, mountPath: /etc/fleettrace, readOnly: true}
        {{- range $key, $store := $stores }}
        {{- if $store.secretName }}
        - {name: store-{{ sha256sum $key | trunc 12 }}, mountPath: {{ quote $store.secretDirectory }}, readOnly: true}
        {{- end }}
        {{- end }}
        {{- range $key, $webhook := $webhooks }}
        {{- if $webhook.secretName }}
        - {name: webhook-{{ sha256sum $key | trunc 12 }}, mountPath: {{ quote $webhook.secretDirectory }}, readOnly: true}
        {{- end }}
        {{- end }}
        {{- if $alertSecret }}
        - {name: alerts, mountPath: /etc/fleettrace-alerts, readOnly: true}
        {{- end }}
  volumes:
    {{- range $key, $webhook := $webhooks }}
    {{- if $webhook.secretName }}
    - name: webhook-{{ sha256sum $key | trunc 12 }}
      secret: {secretName: {{ quote $webhook.secretName }}, optional: true}
    {{- end }}
    {{- end }}
    {{- with $alertSecret }}
    - name: alerts
      secret: {secretName: {{ quote . }}, optional: true}
    {{- end }}
    {{- range $key, $store := $stores }}
    {{- if $store.secretName }}
    - name: store-{{ sha256sum $key | trunc 12 }}
      secret: {secretName: {{ quote $store.secretName }}, optional: true}
    {{- end }}
    {{- end }}
    - name: settings
      configMap: {name: {{ $name }}-operator}
{{- end }}
