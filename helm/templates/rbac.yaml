{{- $name := include "fleettrace.name" . }}
apiVersion: v1
kind: ServiceAccount
metadata:
  name: {{ $name }}-operator
  namespace: {{ .Release.Namespace }}
  labels:
    {{- include "fleettrace.labels" . | nindent 4 }}
  annotations: {{ toJson .Values.operator.serviceAccountAnnotations }}
---
# Bound to no role. It exists for a cloud's workload identity.
apiVersion: v1
kind: ServiceAccount
metadata:
  name: {{ $name }}-host
  namespace: {{ .Release.Namespace }}
  labels:
    {{- include "fleettrace.labels" . | nindent 4 }}
  annotations: {{ toJson .Values.host.serviceAccountAnnotations }}
automountServiceAccountToken: false
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ $name }}-operator
  labels:
    {{- include "fleettrace.labels" . | nindent 4 }}
rules:
  - apiGroups: [fleettrace.dev]
    resources: [tracesessions]
    verbs: [get, list, watch, delete]  # Deleting is for ttlAfterFinished.
  - apiGroups: [fleettrace.dev]
    resources: [tracesessions/status]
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
    verbs: [create, watch]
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
  {{- if .Values.tls.enabled }}
  - apiGroups: [""]
    resources: [secrets]
    verbs: [create]
  - apiGroups: [""]
    resources: [secrets]
    resourceNames: [{{ $name }}-authority, {{ $name }}-agent-tls]
    verbs: [get, watch, update]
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
    resourceNames: [{{ $name }}-agent-on-demand]
    verbs: [create, patch, delete]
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
