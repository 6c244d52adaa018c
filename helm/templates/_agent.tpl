{{/* The pod of the standing DaemonSet, and of the operator's on-demand one. */}}
{{- define "fleettrace.agentPod" -}}
metadata:
  labels:
    {{- include "fleettrace.labels" . | nindent 4 }}
    app.kubernetes.io/component: agent
spec:
  {{- include "fleettrace.pod" (list . .Values.agents) | nindent 2 }}
  automountServiceAccountToken: false
  # The probes read the node's /proc, and the relay reports producers' pids as the node has them.
  hostPID: true
  terminationGracePeriodSeconds: 10
  containers:
    - name: relay
      # Root, with no capability, only because root owns the node's socket directory.
      {{- include "fleettrace.container" (list . 0) | nindent 6 }}
      args:
        - relay
        - --control=:8080
        - --token-file=/etc/fleettrace-token/token
        - --set-socket-permissions=0:0666
      env:
        - name: PERFETTO_MACHINE_NAME
          valueFrom: {fieldRef: {fieldPath: spec.nodeName}}
      ports:
        - {name: control, containerPort: 8080}
      {{- include "fleettrace.healthChecks" "control" | nindent 6 }}
      resources: {{ toJson .Values.agents.relay.resources }}
      volumeMounts:
        - {name: sockets, mountPath: /run/perfetto}
        - {name: token, mountPath: /etc/fleettrace-token, readOnly: true}
    - name: probes
      {{- $stock := .Values.agents.probes.stock }}
      {{- if $stock.image }}
      {{- $container := include "fleettrace.container" (list . 0) | fromYaml }}
      {{- $_ := set $container "image" $stock.image }}
      {{- $_ := set $container.securityContext.capabilities "add" $stock.capabilities }}
      {{- toYaml $container | nindent 6 }}
      command: {{ toJson $stock.command }}
      {{- else }}
      {{- include "fleettrace.container" (list . 65532) | nindent 6 }}
      args:
        - probes
        {{- if .Values.agents.probes.recordArguments }}
        - --record-arguments
        {{- end }}
      {{- end }}
      resources: {{ toJson .Values.agents.probes.resources }}
      volumeMounts:
        - {name: sockets, mountPath: /run/perfetto, readOnly: true}
        {{- if $stock.image }}
        - {name: tracefs, mountPath: /sys/kernel/tracing}
        {{- end }}
  volumes:
    {{- if $stock.image }}
    - name: tracefs
      hostPath: {path: /sys/kernel/tracing}
    {{- end }}
    - name: sockets
      hostPath: {path: {{ quote .Values.agents.socketDirectory }}, type: DirectoryOrCreate}
    - {{ include "fleettrace.tokenVolume" . | nindent 6 | trim }}
{{- end }}
