{{- $name := include "fleettrace.name" . }}
apiVersion: v1
kind: ServiceAccount
metadata:
  name: {{ $name }}-operator
  namespace: {{ .Release.Namespace }}
  labels:
    {{- include "fleettrace.labels" . | nindent 4 }}
  {{- with .Values.operator.serviceAccountAnnotations }}
  annotations: {{ toJson . }}
  {{- end }}
---
# Bound to no role. It exists for a cloud's workload identity.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: {{ $name }}-host
  namespace: {{ .Release.Namespace }}
  labels:
    {{- include "fleettrace.labels" . | nindent 4 }}
  {{- with .Values.host.serviceAccountAnnotations }}
  annotations: {{ toJson . }}
  {{- end }}
automountServiceAccountToken: false
---
{{- range compact (list "agent" (and (include "fleettrace.hasProfiler" .) "profiler")) }}
# It has no right to the API. It exists so that admission policies can tell these pods from others.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: {{ $name }}-{{ . }}
  namespace: {{ $.Release.Namespace }}
  labels:
    {{- include "fleettrace.labels" $ | nindent 4 }}
automountServiceAccountToken: false
---
{{- end }}
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ $name }}-operator
  labels:
    {{- include "fleettrace.labels" . | nindent 4 }}
rules:
  - apiGroups: [fleettrace.dev]
    resources: [tracesessions, tracequestions, tracedeletions]
    verbs: [get, list, watch, delete]  # It deletes those that have finished, after a time.
  - apiGroups: [fleettrace.dev]
    resources: [tracesessions/status, tracequestions/status, tracedeletions/status]
    verbs: [update]
  - apiGroups: [""]
    resources: [nodes]
    verbs: [list, watch]
  # For podSelector and k8s.events. kopf also asks for the operator's own pods across the cluster,
  # with a field selector.
  - apiGroups: [""]
    resources: [pods]
    verbs: [list, watch]
  - apiGroups: [""]
    resources: [events]
    verbs: [create, list, watch]
  # To find and to name the peers that a session's pods call.
  - apiGroups: [""]
    resources: [services]
    verbs: [list]
  - apiGroups: [discovery.k8s.io]
    resources: [endpointslices]
    verbs: [list]
  {{- if include "fleettrace.hasBundledStore" . }}
  # To say why the bundled store's claim has no volume.
  - apiGroups: [storage.k8s.io]
    resources: [storageclasses]
    verbs: [get]
  {{- end }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: {{ $name }}-operator
  namespace: {{ .Release.Namespace }}
  labels:
    {{- include "fleettrace.labels" . | nindent 4 }}
rules:
  - apiGroups: [""]
    resources: [pods]
    verbs: [get, create, patch, delete]
  - apiGroups: [""]
    resources: [configmaps]
    resourceNames: [{{ $name }}-operator]
    verbs: [get]
  {{- if include "fleettrace.hasAlerts" . }}
  - apiGroups: [""]
    resources: [configmaps]
    resourceNames: [{{ $name }}-alerts]
    verbs: [patch]
  {{- end }}
  - apiGroups: [""]
    resources: [secrets]
    verbs: [create]
  - apiGroups: [""]
    resources: [secrets]
    {{- if .Values.tls.enabled }}
    resourceNames: [{{ $name }}-authority, {{ $name }}-agent-tls]
    {{- else }}
    resourceNames: [{{ $name }}-control]
    {{- end }}
    verbs: [get, list, watch, update]
  {{- if include "fleettrace.hasBundledStore" . }}
  - apiGroups: [""]
    resources: [secrets]
    resourceNames: [{{ $name }}-store]
    verbs: [get, list, watch, update]
  - apiGroups: [""]
    resources: [persistentvolumeclaims]
    resourceNames: [{{ $name }}-store]
    verbs: [get]
  {{- end }}
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [create]
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    resourceNames: [{{ $name }}-operator]
    verbs: [get, update]
  - apiGroups: [apps]
    resources: [daemonsets]
    resourceNames: [{{ $name }}-agent-on-demand, {{ $name }}-profiler]
    verbs: [create, patch, delete]
  - apiGroups: [apps]
    resources: [daemonsets]
    resourceNames: [{{ $name }}-agent]
    verbs: [get]
  # For the uninstall hook, to see who created it.
  - apiGroups: [batch]
    resources: [jobs]
    resourceNames: [{{ $name }}-drain]
    verbs: [get]
{{- range list "ClusterRole" "Role" }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ . }}Binding
metadata:
  name: {{ $name }}-operator
  {{- if eq . "Role" }}
  namespace: {{ $.Release.Namespace }}
  {{- end }}
  labels:
    {{- include "fleettrace.labels" $ | nindent 4 }}
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: {{ . }}
  name: {{ $name }}-operator
subjects:
  - kind: ServiceAccount
    name: {{ $name }}-operator
    namespace: {{ $.Release.Namespace }}
{{- end }}
