{{- $name := include "fleettrace.name" . }}
{{- $stores := deepCopy .Values.stores }}
{{- range $key, $store := $stores }}
{{- if $store.secretName }}
{{- $_ := set $store "secretDirectory" (printf "/etc/fleettrace-stores/%s" $key) }}
{{- end }}
{{- end }}
{{- $settings := dict
  "namespace" .Release.Namespace
  "name" $name
  "tokenFile" (ternary nil "/etc/fleettrace-tls/token" .Values.tls.enabled)
  "certificateLifetime" .Values.tls.certificateLifetime
  "stores" $stores
  "externalMachines" .Values.externalRelays.machines
  "limits" .Values.limits
  "timeouts" .Values.timeouts
  "agentRevision" (ternary (include "fleettrace.agentRevision" .) nil .Values.agents.enabled)
  "hostPod" (include "fleettrace.hostPod" . | fromYaml)
  "agentPod" (include "fleettrace.agentPod" . | fromYaml)
  | toPrettyJson }}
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
    metadata:
      labels:
        {{- include "fleettrace.labels" . | nindent 8 }}
        app.kubernetes.io/component: operator
        {{- with .Values.operator.podLabels }}
        {{- toYaml . | nindent 8 }}
        {{- end }}
      annotations:
        checksum/settings: {{ sha256sum $settings }}
    spec:
      {{- include "fleettrace.pod" (list . .Values.operator) | nindent 6 }}
      {{- include "fleettrace.placement" .Values.operator | nindent 6 }}
      serviceAccountName: {{ $name }}-operator
      terminationGracePeriodSeconds: 10
      containers:
        - name: operator
          {{- include "fleettrace.container" (list . 65532) | nindent 10 }}
          args: [operator, "--monitoring=:8081", "--downloads=:8082"]
          env: [{{ include "fleettrace.logFormat" . }}]
          ports:
            - {name: monitoring, containerPort: 8081}
            - {name: downloads, containerPort: 8082}
          {{- include "fleettrace.healthChecks" . | nindent 10 }}
          resources: {{ toJson .Values.operator.resources }}
          volumeMounts:
            - {name: settings, mountPath: /etc/fleettrace, readOnly: true}
            {{- if not .Values.tls.enabled }}
            - {{ include "fleettrace.guardMount" . }}
            {{- end }}
            {{- range $key, $store := $stores }}
            {{- if $store.secretName }}
            - {name: store-{{ sha256sum $key | trunc 12 }}, mountPath: {{ quote $store.secretDirectory }}, readOnly: true}
            {{- end }}
            {{- end }}
      volumes:
        {{- range $key, $store := $stores }}
        {{- if $store.secretName }}
        - name: store-{{ sha256sum $key | trunc 12 }}
          secret: {secretName: {{ quote $store.secretName }}, optional: true}
        {{- end }}
        {{- end }}
        - name: settings
          configMap: {name: {{ $name }}-operator}
        {{- if not .Values.tls.enabled }}
        - {{ include "fleettrace.guardVolume" . }}
        {{- end }}
