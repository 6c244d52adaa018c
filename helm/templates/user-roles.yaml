{{- $name := include "fleettrace.name" . }}
{{- if and .Values.aggregateRoles (has "*" (dig "limits" "clusterScope" (list "*") .Values.AsMap)) }}
{{- fail "aggregateRoles: everyone who may edit a namespace could then see whole nodes; first set limits.clusterScope to the namespaces that may" }}
{{- end }}
# Bound to nobody.
{{- range $role, $verbs := dict "author" (list "get" "list" "watch" "create" "patch" "update" "delete") "viewer" (list "get" "list" "watch") }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: {{ $name }}-{{ $role }}
  labels:
    {{- include "fleettrace.labels" $ | nindent 4 }}
    {{- if $.Values.aggregateRoles }}
    rbac.authorization.k8s.io/aggregate-to-{{ eq $role "author" | ternary "edit" "view" }}: "true"
    {{- end }}
rules:
  - apiGroups: [fleettrace.dev]
    resources: [tracesessions]
    verbs: {{ toJson $verbs }}
  {{- if eq $role "author" }}
  - apiGroups: [fleettrace.dev]
    resources: [tracequestions, tracedeletions]
    verbs: [get, list, watch, create, delete]
  # `record deploy/NAME` gets its target's selector, and the shell's completion lists the names.
  - apiGroups: [apps]
    resources: [deployments, statefulsets, daemonsets, replicasets]
    verbs: [get, list]
  - apiGroups: [batch]
    resources: [jobs]
    verbs: [get, list]
  - apiGroups: [""]
    resources: [pods]
    verbs: [get, list]
  {{- else }}
  # A question only reads. Without `list`, a viewer knows the names of no questions but its own.
  - apiGroups: [fleettrace.dev]
    resources: [tracequestions]
    verbs: [get, create, delete]
  {{- end }}
{{- end }}
