{{- $name := include "fleettrace.name" . }}
{{- $settings := dict
  "namespace" .Release.Namespace
  "tokenFile" "/etc/fleettrace-token/token"
  "onDemandName" (printf "%s-agent-on-demand" $name)
  "stores" .Values.stores
  "externalMachines" .Values.externalRelays.machines
  "limits" .Values.limits
  "timeouts" .Values.timeouts
  "hostPod" (include "fleettrace.hostPod" . | fromYaml)
  "agentPod" (include "fleettrace.agentPod" . | fromYaml)
  | toPrettyJson }}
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
spec:
  replicas: 1
  # A recording needs no operator, so a short gap is better than two at once.
  strategy: {type: Recreate}
  selector:
    matchLabels:
      {{- include "fleettrace.labels" . | nindent 6 }}
      app.kubernetes.io/component: operator
  template:
    metadata:
      labels:
        {{- include "fleettrace.labels" . | nindent 8 }}
        app.kubernetes.io/component: operator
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
          args: [operator, "--health=http://0.0.0.0:8080/healthz"]
          ports:
            - {name: health, containerPort: 8080}
          {{- include "fleettrace.healthChecks" "health" | nindent 10 }}
          resources: {{ toJson .Values.operator.resources }}
          volumeMounts:
            - {name: settings, mountPath: /etc/fleettrace, readOnly: true}
            - {name: token, mountPath: /etc/fleettrace-token, readOnly: true}
      volumes:
        - name: settings
          configMap: {name: {{ $name }}-operator}
        - {{ include "fleettrace.tokenVolume" . | nindent 10 | trim }}
