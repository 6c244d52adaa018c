{{- if include "fleettrace.hasBundledStore" . }}
{{- $name := printf "%s-store" (include "fleettrace.name" .) }}
{{- $store := include "fleettrace.bundledStore" . | fromJson }}
{{- $own := include "fleettrace.labels" . | fromYaml }}
{{- $labels := merge (dict "app.kubernetes.io/component" "store") $own }}
{{- /* A claim can neither shrink nor change its class, so a reinstall takes both from a kept one. */}}
{{- $claim := lookup "v1" "PersistentVolumeClaim" .Release.Namespace $name }}
{{- $kept := dig "spec" dict $claim }}
{{- if and $store.storageClass $kept.storageClassName (ne $store.storageClass $kept.storageClassName) }}
{{- fail (printf "bundledStore.storageClass: the claim %s has the class %s, which cannot change. Delete that claim, with its traces, or keep the class" $name $kept.storageClassName) }}
{{- end }}
{{- $keptSize := dig "resources" "requests" "storage" "" $kept }}
{{- $keptGiB := mul (regexFind "^[0-9]+" $keptSize) (get (dict "Gi" 1 "Ti" 1024) (regexFind "[A-Za-z]*$" $keptSize)) }}
{{- $gib := max (trimSuffix "Gi" $store.size) $keptGiB }}
{{- /* Kubernetes lets a claim grow only once it has a volume. */}}
{{- if and $keptGiB (ne (dig "status" "phase" "" $claim) "Bound") }}
{{- $gib = $keptGiB }}
{{- end }}
apiVersion: v1
kind: PersistentVolumeClaim
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace }}
  # The traces outlive the release, and a later release of the same name takes the claim over.
  # kubectl heeds none of these annotations, so the label lets a selector leave the claim out.
  labels: {{ merge (dict "fleettrace.dev/keep" "true") $labels | toJson }}
  annotations:
    helm.sh/resource-policy: keep
    argocd.argoproj.io/sync-options: Prune=false,Delete=false
    kustomize.toolkit.fluxcd.io/prune: disabled
spec:
  accessModes: [ReadWriteOnce]
  {{- with $store.storageClass | default $kept.storageClassName }}
  storageClassName: {{ quote . }}
  {{- end }}
  resources:
    requests: {storage: {{ $gib }}Gi}
---
# Unlike a Deployment, it never starts a second pod on the volume while the first still ends.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace }}
  labels: {{ toJson $labels }}
spec:
  replicas: 1
  serviceName: {{ $name }}
  podManagementPolicy: Parallel  # With this, an upgrade also replaces a pod that cannot start.
  selector:
    matchLabels: {{ toJson $labels }}
  template:
    {{- include "fleettrace.storePod" (list . $store $gib) | nindent 4 }}
---
apiVersion: v1
kind: Service
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace }}
  labels: {{ toJson $labels }}
spec:
  selector: {{ toJson $labels }}
  ports:
    - {name: s3, port: 8333, targetPort: s3}
{{- if .Values.networkPolicy.enabled }}
---
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ $name }}
  namespace: {{ .Release.Namespace }}
  labels: {{ toJson $labels }}
spec:
  podSelector:
    matchLabels: {{ toJson $labels }}
  policyTypes: [Ingress, Egress]
  ingress:
    - ports: [{port: 8333}]
      from:
        {{- range list "operator" "host" }}
        - podSelector:
            matchLabels: {{ merge (dict "app.kubernetes.io/component" .) $own | toJson }}
        {{- end }}
{{- end }}
{{- end }}
