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
        - {{ include "fleettrace.guardFlag" . }}
        - --monitoring=:8081
        - --queue-size={{ .Values.agents.relay.queueMiB }}
        - --set-socket-permissions=0:0666
      env:
        - {{ include "fleettrace.logFormat" . }}
        - name: PERFETTO_MACHINE_NAME
          valueFrom: {fieldRef: {fieldPath: spec.nodeName}}
      ports:
        - {name: control, containerPort: 8080}
        - {name: monitoring, containerPort: 8081}
      {{- include "fleettrace.healthChecks" . | nindent 6 }}
      resources: {{ toJson .Values.agents.relay.resources }}
      volumeMounts:
        - {name: sockets, mountPath: /run/perfetto}
        - {{ include "fleettrace.guardMount" . }}
    {{- $probes := .Values.agents.probes }}
    {{- $stock := $probes.stock }}
    {{- $ownTracefs := and (ne $probes.tracefs "") (not $stock.image) }}
    - name: probes
      # Root, with no capability, only because root owns tracefs.
      {{- include "fleettrace.container" (list . (ternary 0 65532 $ownTracefs)) | nindent 6 }}
      args:
        - probes
        - --host-root=/host
        {{- if $stock.image }}
        - --only=k8s.containers
        {{- end }}
        {{- if $probes.recordArguments }}
        - --record-arguments
        {{- end }}
      env:
        - {{ include "fleettrace.logFormat" . }}
        - name: PERFETTO_MACHINE_NAME
          valueFrom: {fieldRef: {fieldPath: spec.nodeName}}
      resources: {{ toJson $probes.resources }}
      volumeMounts:
        - {name: sockets, mountPath: /run/perfetto, readOnly: true}
        - {name: container-names, mountPath: /host/var/log/containers, readOnly: true}
        - name: cgroups
          mountPath: /host/sys/fs/cgroup
          readOnly: true
          {{- if semverCompare ">=1.31.0-0" .Capabilities.KubeVersion.Version }}
          recursiveReadOnly: IfPossible
          {{- end }}
        {{- if $ownTracefs }}
        - {name: tracefs, mountPath: /sys/kernel/tracing}
        {{- end }}
    {{- if $stock.image }}
    - name: stock-probes
      {{- $container := include "fleettrace.container" (list . 0) | fromYaml }}
      {{- $_ := set $container "image" $stock.image }}
      {{- $_ := set $container.securityContext.capabilities "add" $stock.capabilities }}
      {{- toYaml $container | nindent 6 }}
      command: {{ toJson $stock.command }}
      resources: {{ toJson $probes.resources }}
      volumeMounts:
        - {name: sockets, mountPath: /run/perfetto, readOnly: true}
        {{- if $probes.tracefs }}
        - {name: tracefs, mountPath: /sys/kernel/tracing}
        {{- end }}
    {{- end }}
  volumes:
    {{- if $probes.tracefs }}
    - name: tracefs
      hostPath: {path: {{ quote $probes.tracefs }}}
    {{- end }}
    - name: cgroups
      hostPath: {path: /sys/fs/cgroup}
    - name: container-names
      hostPath: {path: /var/log/containers}
    - name: sockets
      hostPath: {path: {{ quote .Values.agents.socketDirectory }}, type: DirectoryOrCreate}
    - {{ include "fleettrace.guardVolume" . }}
{{- end }}

{{- define "fleettrace.agentRevision" -}}
{{ printf "%s%s" (include "fleettrace.agentPod" .) (include "fleettrace.placement" .Values.agents) | sha256sum | trunc 16 }}
{{- end }}
