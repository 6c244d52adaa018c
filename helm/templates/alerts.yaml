{{- if include "fleettrace.hasAlerts" . }}
{{- $name := include "fleettrace.name" . }}
{{- if eq (include "fleettrace.downloadPort" .) "8083" }}
{{- fail "operator.downloadPort cannot be 8083, which is the port for alerts" }}
{{- end }}
apiVersion: v1
kind: Service
metadata:
  name: {{ $name }}-alerts
  namespace: {{ .Release.Namespace }}
  labels:
    {{- include "fleettrace.labels" . | nindent 4 }}
spec:
  selector:
    {{- include "fleettrace.labels" . | nindent 4 }}
    app.kubernetes.io/component: operator
  ports:
    - {name: http-alerts, port: 8083, targetPort: alerts, appProtocol: http}
---
# The operator notes in its annotations what became of the last alerts, for `kubectl fleettrace doctor`.
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ $name }}-alerts
  namespace: {{ .Release.Namespace }}
  labels:
    {{- include "fleettrace.labels" . | nindent 4 }}
{{- if not .Values.alerts.secretName }}
---
# The operator makes the Secret with the token, so that the chart renders the same each time.
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  name: {{ $name }}-alerts
  namespace: {{ .Release.Namespace }}
  labels:
    {{- include "fleettrace.labels" . | nindent 4 }}
rules:
  - apiGroups: [""]
    resources: [secrets]
    resourceNames: [{{ $name }}-alerts]
    verbs: [get, list, watch, update]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  name: {{ $name }}-alerts
  namespace: {{ .Release.Namespace }}
  labels:
    {{- include "fleettrace.labels" . | nindent 4 }}
roleRef: {apiGroup: rbac.authorization.k8s.io, kind: Role, name: {{ $name }}-alerts}
subjects:
  - {kind: ServiceAccount, name: {{ $name }}-operator, namespace: {{ .Release.Namespace }}}
{{- end }}
{{- end }}
