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
limit also holds where a claim is only a directory of the node. The disk can have less room than
was claimed, as when it could not be expanded, and then the limit follows the disk.
*/}}
{{- $mib := mul (index . 2) 1024 }}
{{- $volumeMiB := div $mib 256 | max 32 | min 16384 }}
metadata:
  labels:
    app.kubernetes.io/component: store
spec:
  {{- include "fleettrace.placement" $store | nindent 2 }}
  automountServiceAccountToken: false
  # SeaweedFS answers only once it has written, and can wait forever for itself when told to stop.
  terminationGracePeriodSeconds: 5
  securityContext:
    fsGroupChangePolicy: OnRootMismatch
    {{- if not (or (include "fleettrace.openShift" $root) (hasKey (dig "common" "podSecurityContext" dict $root.Values.AsMap) "fsGroup")) }}
    fsGroup: 65532
    {{- end }}
  containers:
    - name: store
      image: {{ printf "%s:%s" $store.image.repository $store.image.tag | quote }}
      imagePullPolicy: {{ $store.image.pullPolicy }}
      command:
        - sh
        - -c
        - |
          free=$(df -Pm /data | awk 'END {print $4}')
          own=$(du -sm /data 2>/dev/null | cut -f1)
          room=$((free + own < {{ $mib }} ? free + own : {{ $mib }}))
          exec "$@" -volume.max=$((room * 3 / 4 / {{ $volumeMiB }} + 1))
        - sh
      args:
        - weed
        - -logtostderr
        - server
        - -dir=/data
        # The master, the filer and the volume server ask for no keys, so they stay on loopback.
        - -ip=127.0.0.1
        - -ip.bind=127.0.0.1
        - -master.peers=none  # Otherwise each restart waits for an election.
        - -master.telemetry=false
        - -master.volumeSizeLimitMB={{ $volumeMiB }}
        - -master.vacuumIntervalSeconds=30
        - -master.garbageThreshold=0.1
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
        # Nothing else removes the filer's log of changes, or the uploads of a killed host. Removing
        # a volume whose files are all deleted frees space even on a disk that others have filled.
        - name: WEED_MASTER_MAINTENANCE_SCRIPTS
          value: |-
            fs.log.purge -daysAgo=0
            s3.clean.uploads -timeAgo=6h
            volume.deleteEmpty -collectionPattern=fleettrace-bundled -quietFor=2m -apply
        - {name: WEED_MASTER_MAINTENANCE_SLEEP_MINUTES, value: "5"}
      lifecycle:
        # This gives that log a volume before traces can take them all. A filer that cannot write
        # its log blocks in the end, and then deletes nothing either. It also keeps the pod from
        # being Ready before its volumes can be read.
        postStart:
          exec:
            command:
              - sh
              - -c
              - curl -fs --noproxy '*' --max-time 10 --retry 30 --retry-all-errors --retry-delay 1 --retry-max-time 30 http://127.0.0.1:9333/dir/assign || true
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
