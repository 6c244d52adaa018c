{{/* The pod of the standing DaemonSet, and of the operator's on-demand one. */}}
{{- define "fleettrace.agentPod" -}}
{{ include "fleettrace.pod" (list . .Values.agents (include "fleettrace.bareAgentPod" .)) }}
{{- end }}

{{- define "fleettrace.bareAgentPod" -}}
{{- $probes := .Values.agents.probes }}
{{- $stock := $probes.stock }}
{{- $ownTracefs := and (ne $probes.tracefs "") (not $stock.image) }}
{{- $asRoot := dict "runAsUser" 0 "runAsGroup" 0 "runAsNonRoot" false }}
{{- $seLinux := or .Values.agents.seLinux (include "fleettrace.openShift" .) }}
metadata:
  labels:
    app.kubernetes.io/component: agent
  {{- if include "fleettrace.openShift" . }}
  annotations:
    openshift.io/required-scc: {{ include "fleettrace.name" . }}-agent
  {{- end }}
spec:
  serviceAccountName: {{ include "fleettrace.name" . }}-agent
  automountServiceAccountToken: false
  # The probes read the node's /proc, and the relay reports producers' pids as the node has them.
  hostPID: true
  terminationGracePeriodSeconds: 10
  {{- if $seLinux }}
  securityContext:
    # An ordinary container's type may use neither tracefs nor a directory of the node's /run.
    seLinuxOptions: {type: spc_t, level: s0}
  {{- end }}
  containers:
    - name: relay
      # Root, with no capability, only because root owns the node's socket directory.
      securityContext: {{ toJson $asRoot }}
      args:
        - relay
        - --control=:8080
        - {{ include "fleettrace.guardFlag" . }}
        - --monitoring=:8081
        - --queue-size={{ .Values.agents.relay.queueMiB }}
        - --keep-size={{ divf (include "fleettrace.keepBytes" .) 1048576 }}
        - --set-socket-permissions=0:0666
        {{- if $seLinux }}
        - --selinux-label=system_u:object_r:container_file_t:s0
        {{- end }}
      env:
        - name: PERFETTO_MACHINE_NAME
          valueFrom: {fieldRef: {fieldPath: spec.nodeName}}
      ports:
        - {name: control, containerPort: 8080}
        - {name: monitoring, containerPort: 8081}
      {{- include "fleettrace.healthChecks" . | nindent 6 }}
      resources: {{ include "fleettrace.relayResources" . }}
      volumeMounts:
        - {name: sockets, mountPath: /run/perfetto}
        - {{ include "fleettrace.guardMount" . }}
    - name: probes
      {{- if $ownTracefs }}
      # Root, with no capability, only because root owns tracefs.
      securityContext: {{ toJson $asRoot }}
      {{- end }}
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
        # Not at /sys/kernel/tracing, where the runtimes' default AppArmor profile denies writes.
        - {name: tracefs, mountPath: /host/sys/kernel/tracing}
        {{- end }}
    {{- if $stock.image }}
    - name: stock-probes
      image: {{ quote $stock.image }}
      {{- $capabilities := dict "capabilities" (dict "drop" (list "ALL") "add" $stock.capabilities) }}
      securityContext: {{ include "fleettrace.overlay" (list $asRoot $capabilities $stock.securityContext) }}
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

{{- define "fleettrace.keepBytes" -}}
{{ include "fleettrace.bytes" (dig "agents" "keepSize" "32Mi" .Values.AsMap) }}
{{- end }}

{{/* The relay's memory limit has room for the histories, and as much again for frozen ones. */}}
{{- define "fleettrace.relayResources" -}}
{{- $resources := deepCopy (.Values.agents.relay.resources | default dict) -}}
{{- with ($resources.limits | default dict).memory -}}
{{- $bytes := addf (include "fleettrace.bytes" .) (mulf 2 (include "fleettrace.keepBytes" $)) -}}
{{- $_ := set $resources.limits "memory" (printf "%dMi" (divf $bytes 1048576 | ceil | int64)) -}}
{{- end -}}
{{ toJson $resources }}
{{- end }}

{{/* Where the standing agents run: where the values say, but on no virtual node. */}}
{{- define "fleettrace.agentPlacement" -}}
{{- $real := list -}}
{{- /* fleettrace.plan.nodes.VIRTUAL_LABELS has the same labels. */ -}}
{{- range $key, $value := dict "type" "virtual-kubelet" "eks.amazonaws.com/compute-type" "fargate" "liqo.io/type" "virtual-node" -}}
{{- $real = append $real (dict "key" $key "operator" "NotIn" "values" (list $value)) -}}
{{- end -}}
{{- $affinity := deepCopy (.Values.agents.affinity | default dict) -}}
{{- $ofNodes := $affinity.nodeAffinity | default dict -}}
{{- $required := "requiredDuringSchedulingIgnoredDuringExecution" -}}
{{- $terms := (get $ofNodes $required | default dict).nodeSelectorTerms | default (list dict) -}}
{{- range $terms }}{{ $_ := set . "matchExpressions" (concat (.matchExpressions | default list) $real) }}{{ end -}}
{{- $_ := set $affinity "nodeAffinity" (set $ofNodes $required (dict "nodeSelectorTerms" $terms)) -}}
{{ include "fleettrace.placement" (dict "nodeSelector" .Values.agents.nodeSelector "affinity" $affinity) }}
{{- end }}

{{- define "fleettrace.agentRevision" -}}
{{ printf "%s%s" (include "fleettrace.agentPod" .) (include "fleettrace.agentPlacement" .) | sha256sum | trunc 16 }}
{{- end }}
