{{- $name := include "fleettrace.name" . }}
# Bound to nobody, and aggregated into neither edit nor view: a trace shows whole nodes.
{{- range $role, $verbs := dict "author" (list "get" "list" "watch" "create" "patch" "update" "delete") "viewer" (list "get" "list" "watch") }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ $name }}-{{ $role }}
  labels:
    {{- include "fleettrace.labels" $ | nindent 4 }}
rules:
  - apiGroups: [fleettrace.dev]
    resources: [tracesessions]
    verbs: {{ toJson $verbs }}
  {{- if eq $role "author" }}
  - apiGroups: [fleettrace.dev]
    resources: [tracequestions, tracedeletions]
    verbs: [get, list, watch, create, delete]
  {{- else }}
  # A question only reads. Without `list`, a viewer knows the names of no questions but its own.
  - apiGroups: [fleettrace.dev]
    resources: [tracequestions]
    verbs: [get, create, delete]
  {{- end }}
{{- end }}
