{{/* The bundled store's pod. It takes (list $ BLOCK GIB): its values, and the size of its claim. */}}
{{- define "fleettrace.storePod" -}}
{{- $root := first . -}}
{{- $store := deepCopy (index . 1) -}}
{{- /*
The operator makes this Secret, and the container waits for it. These variables are added last, so
that keys for another store in common.env cannot replace them. The third guards the S3 server's
gRPC port, which cannot be bound to another address than the S3 port.
*/ -}}
{{- $secret := printf "%s-store" (include "fleettrace.name" $root) -}}
{{- range $variable, $key := dict
  "AWS_ACCESS_KEY_ID" "AWS_ACCESS_KEY_ID"
  "AWS_SECRET_ACCESS_KEY" "AWS_SECRET_ACCESS_KEY"
  "WEED_JWT_FILER_SIGNING_KEY" "AWS_SECRET_ACCESS_KEY" -}}
{{- $from := dict "secretKeyRef" (dict "name" $secret "key" $key) -}}
{{- $_ := set $store "env" (append ($store.env | default list) (dict "name" $variable "valueFrom" $from)) -}}
{{- end -}}
{{ include "fleettrace.pod" (list $root $store (include "fleettrace.bareStorePod" .)) }}
{{- end }}

{{- define "fleettrace.bareStorePod" -}}
{{- $root := first . }}
{{- $store := index . 1 }}
{{- /*
SeaweedFS appends to files that it calls volumes, and frees space by copying what is left of one.
It cannot do that on a full disk, so its volumes may take only three quarters of the claim. That
limit also holds where a claim is only a directory of the node.
*/}}
{{- $mib := mul (index . 2) 1024 }}
{{- $volumeMiB := div $mib 256 | max 32 | min 16384 }}
metadata:
  labels:
    app.kubernetes.io/component: store
spec:
  {{- include "fleettrace.placement" $store | nindent 2 }}
  automountServiceAccountToken: false
  securityContext:
    fsGroupChangePolicy: OnRootMismatch
    {{- if not (or (include "fleettrace.openShift" $root) (hasKey (dig "common" "podSecurityContext" dict $root.Values.AsMap) "fsGroup")) }}
    fsGroup: 65532
    {{- end }}
  containers:
    - name: store
      image: {{ printf "%s:%s" $store.image.repository $store.image.tag | quote }}
      imagePullPolicy: {{ $store.image.pullPolicy }}
      command: [weed]
      args:
        - -logtostderr
        - server
        - -dir=/data
        # The master, the filer and the volume server ask for no keys, so they stay on loopback.
        - -ip=127.0.0.1
        - -ip.bind=127.0.0.1
        - -master.telemetry=false
        - -master.volumeSizeLimitMB={{ $volumeMiB }}
        - -master.vacuumIntervalSeconds=30
        - -master.garbageThreshold=0.1
        - -volume.max={{ div (mul $mib 3) (mul $volumeMiB 4) }}
        - -volume.minFreeSpace={{ mul $volumeMiB 2 }}MiB
        - -volume.preStopSeconds=0
        - -s3
        - -s3.ip.bind=0.0.0.0
        - -s3.port=8333
        - -s3.autoCreateBucket=true
        - -s3.iam=false
        - -s3.port.iceberg=0
        - -s3.port.lance=0
      env:
        - {name: GOMEMLIMIT, value: 400MiB}
        - {name: WEED_MASTER_VOLUME_GROWTH_COPY_1, value: "1"}
        # Nothing else removes the filer's log of changes, or the uploads of a killed host.
        - {name: WEED_MASTER_MAINTENANCE_SCRIPTS, value: "fs.log.purge -daysAgo=0; s3.clean.uploads -timeAgo=6h"}
      lifecycle:
        # This gives that log a volume before traces can take them all. A filer that cannot write
        # its log blocks in the end, and then deletes nothing either.
        postStart:
          exec:
            command:
              - sh
              - -c
              - curl -fs --noproxy '*' --max-time 10 --retry 20 --retry-all-errors --retry-delay 1 --retry-max-time 20 http://127.0.0.1:9333/dir/assign || true
      ports:
        - {name: s3, containerPort: 8333}
      {{- include "fleettrace.healthChecks" $root | replace "\"monitoring\"" "\"s3\"" | nindent 6 }}
      readinessProbe:
        httpGet: {path: /readyz, port: s3}
        periodSeconds: 3
        timeoutSeconds: 10
      resources: {{ toJson $store.resources }}
      volumeMounts:
        - {name: data, mountPath: /data}
        - {name: sockets, mountPath: /tmp}
  volumes:
    - name: data
      persistentVolumeClaim: {claimName: {{ include "fleettrace.name" $root }}-store}
    - name: sockets
      emptyDir: {}
{{- end }}
