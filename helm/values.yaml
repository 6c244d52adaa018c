# The image of every pod but the profiler's and the bundled store's. Build it from the Dockerfile.
image:
  repository: fleettrace
  tag: ""  # By default, the chart's appVersion.
  pullPolicy: IfNotPresent
  pullSecrets: []  # A list such as [{name: SECRET}].

# The buckets that traces are uploaded to, by name. A session picks one with spec.storage.store, and
# otherwise uses the one named `default`. If you name none, the chart runs the bundled store.
stores: {}
#  default:
#    url: s3://BUCKET/optional/path  # Or gs://BUCKET, or az://CONTAINER.
#    endpoint: https://s3.example.com  # Set it only for a service that is not the cloud's own.
#    region: eu-west-1  # For s3://.
#    account: mytraces  # For az://, the storage account, unless the Secret names it.
#    caBundle: ""  # PEM, for an endpoint with a private CA. Use helm's --set-file.
#    secretName: trace-store  # The Secret with the store's credentials, in the release's namespace.

# A small S3 server, SeaweedFS, on a volume claim that `helm uninstall` keeps. See docs/operate/stores.md.
bundledStore:
  # With auto, it runs if `stores` is empty. It is the store `default`, or `bundled` if you have
  # named a `default` of your own.
  enabled: auto
  expiry: 168h  # How long after it was stored a trace is deleted. With 0s, none is.
  size: 10Gi  # The size of the claim, in whole Gi. Traces can fill about three quarters of it.
  storageClass: ""  # By default, the cluster's default StorageClass.
  image:
    repository: chrislusf/seaweedfs
    tag: 4.48_large_disk  # Only the builds that end in _large_disk can read each other's files.
    pullPolicy: IfNotPresent
  resources:
    requests: {cpu: 20m, memory: 256Mi}
    limits: {memory: 1Gi}
  nodeSelector: {}
  affinity: {}
  tolerations: []

# Limits on what a session may ask for. A session that exceeds one fails.
limits:
  namespaces: []  # The namespaces that may have sessions. An empty list allows all.
  # The namespaces whose sessions may see whole nodes, or "*" for all. In any other, a session has
  # scope: Namespace, and names nothing of another namespace.
  clusterScope: ["*"]
  # The allowed data sources, such as linux.sys_stats. An empty list allows all. A preset can be
  # used only if all of its data sources are allowed.
  dataSources: []
  maxDuration: 1h
  # Replaces maxDuration for a session that has triggers or keep. With unlimited, it runs until
  # it is stopped, and its triggers' maxCount is a daily limit.
  maxFlightRecording: 24h
  maxHosts: 16  # The most host pods of one session.
  # How many nodes followCalls may add to a session. A cluster of no more is recorded whole.
  maxFollowedNodes: 20
  # These two limit the sum over a session's hosts.
  maxBufferSize: 2Gi
  maxSize: 20Gi
  # Further sessions wait as Pending. Each running session can use up to agents.relay.queueMiB of
  # memory in every relay.
  maxConcurrentSessions: 4
  # How many pods may answer questions about stored traces at once. Further questions wait.
  maxConcurrentAnswers: 2
  # Further limits by namespace. The entry "*" is for each namespace that has none of its own. The
  # limits above apply as well. Here an empty list allows nothing. See docs/operate/tenants.md.
  perNamespace: {}
  #  "*":
  #    maxConcurrentSessions: 1  # Any of the limits above whose names begin with max.
  #    maxStoredSize: 2Gi  # How much the namespace may keep in each store.
  #    presets: [system, processes, scheduling, calls]
  #    stores: [default]
  #    webhooks: []
  #  platform: {}  # This namespace has only the limits above.

# Adds the author role to Kubernetes' roles edit and admin, and the viewer role to view. It is
# refused while limits.clusterScope has "*".
aggregateRoles: false

# How long to wait for each of these. A host is the pod that records and uploads one session.
timeouts:
  hostStart: 2m  # For a host pod to be scheduled, pulled and started.
  nodeStart: 30s  # For the nodes to connect. Then the session records those that have.
  linkGrace: 30s  # For a node that is disconnected when the session ends to reconnect.
  diskFull: 10m  # For a host's full disk to have room again.
  hostLost: 30s  # For a host's lost node to return. Then the uploaded parts become the trace.
  hostRenewal: 24h  # For a session that runs until it is stopped, before its host is replaced.
  upload: 24h  # For the upload to succeed, including retries. The host pod stays until then.
  analysis: 5m  # For the analysis of a stored trace. With 0s, hosts store no summary.json.
  answer: 30m  # For a question about a stored trace to get its turn, and again for its answer.
  # For OpenTelemetry spans, at a session's end and at each snapshot. An SDK holds a span for up to
  # 5s by default. Add the time for which your Collector holds it.
  lateSpans: 7s

# Mutual TLS between the pods, with certificates that the operator issues.
tls:
  # If false, a bearer token protects the control APIs, and the port on which a host accepts relays
  # has no authentication.
  enabled: true
  # The lifetime of the agents' certificate, which is renewed halfway through. Keep it longer than
  # the longest session, or than timeouts.hostRenewal for those that run until they are stopped.
  certificateLifetime: 720h

logFormat: json  # Or text.

# On OpenShift the pods set no user id, and the agents get an SCC and SELinux settings.
# With auto, the chart looks for OpenShift's API. Set true where the chart is rendered offline.
openShift: auto

# Settings for every pod. The blocks operator, agents, host, otlp, profiler, externalRelays and
# bundledStore accept these keys too. A map there is merged over the one here, key by key, and a
# list there is added to this one.
common:
  podLabels: {}
  podAnnotations: {}
  env: []  # Such as [{name: HTTPS_PROXY, value: ...}], to reach the store through a proxy.
  envFrom: []
  extraVolumes: []
  extraVolumeMounts: []
  podSecurityContext: {}
  securityContext: {}  # For each container. Only agents.securityContext changes the agents' user.
  priorityClassName: ""

# The kubelet's probes of the pods that run all the time. They allow ten minutes to start.
startupProbe: {periodSeconds: 2, timeoutSeconds: 10, failureThreshold: 300}
livenessProbe: {periodSeconds: 30, timeoutSeconds: 10}

# The name of kube-prometheus-stack's Helm release. Its Prometheus takes up the PodMonitor and the
# PrometheusRule only if they have that as the label `release`. `kubectl fleettrace install` sets it.
prometheusRelease: ""

# Creates a PodMonitor, for the Prometheus operator.
podMonitor:
  enabled: false
  interval: 1m
  labels: {}

# Creates a PrometheusRule with alerts on fleettrace's own health, for the Prometheus operator.
prometheusRule:
  enabled: false
  labels: {}

# Creates a ConfigMap with a Grafana dashboard. Grafana's sidecar finds it by these labels.
grafanaDashboard:
  enabled: false
  labels: {grafana_dashboard: "1"}

# The receiver of Alertmanager's webhook, which triggers of type Alert need. Its Service is named
# like the release with -alerts added.
alerts:
  enabled: false
  secretName: ""  # A Secret with the key `token`, which Alertmanager must send. By default, one is made.
  # The exporters that describe other namespaces and nodes. Their alerts go to the sessions of their
  # exported_namespace, or to those that record their node. An alert must have one of these jobs and
  # one of these namespaces. A tenant can choose a job's name, so list no tenant's namespace.
  exporters:
    jobs: [kube-state-metrics, node-exporter, kubelet]
    namespaces: [monitoring, kube-system]  # Where they run. The kubelets' Service is in kube-system.

# The webhooks that a session may notify of its snapshots, by name. It picks them with spec.notify.
webhooks: {}
#  oncall:
#    url: https://hooks.example.com/fleettrace
#    secretName: oncall-hook  # Instead, a Secret with the key `url`. It may also have a bearer `token`.
#    caBundle: ""  # PEM, for a server with a private CA.
#    format: json  # Slack takes this too. With teams, it gets an Adaptive Card.

networkPolicy:
  enabled: true
  # The NetworkPolicy peers that may reach the monitoring port, the gateway, the OTLP receiver and
  # the receiver of alerts. An empty list allows anyone.
  monitoringFrom: []
  externalRelaysFrom: []
  otlpFrom: []
  alertsFrom: []

operator:
  replicas: 1  # One replica is the leader, and the others stand by.
  # The API server forwards trace downloads to this port. Firewalls that let the control plane reach
  # only a few ports of the nodes and pods usually allow 10250, since the kubelet uses it too.
  downloadPort: 10250
  # Set these two for a cloud's workload identity. Like the hosts, the operator accesses the stores.
  podLabels: {}
  serviceAccountAnnotations: {}
  resources:
    requests: {cpu: 20m, memory: 160Mi}
    limits: {memory: 512Mi}
  nodeSelector: {}
  affinity: {}
  tolerations: []
  priorityClassName: ""

# The agent is the pod on each node. Its probes collect data, and its relay sends that to the hosts.
agents:
  # Whether to keep standing agents, which run all the time. A node without one gets an on-demand
  # agent for as long as a session needs it.
  enabled: true
  nodeSelector: {}  # Where the standing agents run. They never run on virtual nodes.
  affinity: {}
  # The remaining settings apply to on-demand agents too.
  tolerations:
    - operator: Exists
  priorityClassName: ""
  # For nodes that enforce SELinux. The agents then run as spc_t, and label the socket directory so
  # that other pods may connect. It is always on with openShift.
  seLinux: false
  socketDirectory: /run/perfetto  # The node's directory where apps find traced-producer.sock.
  # The memory for a node's history, which all sessions with spec.keep share. Twice this is added to
  # the relay's memory limit, since snapshots hold on to their history until they are stored.
  keepSize: 32Mi
  relay:
    queueMiB: 32  # How much data is kept for each session until its host acknowledges it.
    resources:
      requests: {cpu: 10m, memory: 64Mi}
      limits: {memory: 256Mi}
  probes:
    recordArguments: false  # Whether to record whole command lines, which often hold secrets.
    # Where tracefs is mounted on the nodes. Set "" to turn off linux.ftrace; the probes then need
    # not run as root.
    tracefs: /sys/kernel/tracing
    # Set an image to run Perfetto's own traced_probes instead of fleettrace's linux.* data sources.
    # It records whole command lines, runs as root, and uses the node's global tracing state.
    stock:
      image: ""
      command: [traced_probes]
      capabilities: [SYS_PTRACE]  # To read other users' processes in full.
      # Where nodes have AppArmor, its linux.ftrace needs {appArmorProfile: {type: Unconfined}}.
      securityContext: {}
    resources:
      requests: {cpu: 10m, memory: 48Mi}
      limits: {memory: 192Mi}

# The pods that collect a session's data. Their memory and disk are sized from its bufferSize and
# maxSize.
host:
  cpu:
    request: 100m
    limit: "2"
  nodeSelector: {}
  affinity: {}
  tolerations: []
  priorityClassName: ""
  podLabels: {}
  podAnnotations: {}
  serviceAccountAnnotations: {}  # For a cloud's workload identity.

# The receiver of OpenTelemetry spans, which the preset `requests` needs. Its Service is named like
# the release with -otlp added, and takes gRPC on port 4317 and HTTP on port 4318.
otlp:
  enabled: false
  # The span attributes to record beyond the safe ones, such as [url.path, app.*]. Attributes can
  # hold secrets, and whoever can read a trace can read them.
  attributes: []
  replicas: 1
  # These limits apply to each replica, and count bytes after decompression.
  requestMiB: 16  # The size of one request.
  rateMiB: 32  # How much it takes in each second, from all senders together.
  queueMiB: 32  # How much it keeps for each session whose host is behind.
  resources:
    requests: {cpu: 20m, memory: 128Mi}
    limits: {memory: 640Mi}
  nodeSelector: {}
  affinity: {}
  tolerations: []

# The OpenTelemetry eBPF profiler, which the preset `profile` needs. It runs in a pod of its own, on
# a session's nodes and only while that session runs. It has the agents' tolerations and priority.
profiler:
  enabled: false
  image:  # Build it from the Dockerfile with `--target profiler`.
    repository: ""  # By default, image.repository with -profiler added.
    tag: ""  # By default, image.tag.
  capabilities:
    - BPF  # To load its programs into the kernel.
    - PERFMON  # To run them on each CPU's timer, and let them read the kernel's memory.
    - SYS_PTRACE  # To read interpreters' memory for their functions' names.
    - CHECKPOINT_RESTORE  # To open the files that a process has mapped.
    - DAC_READ_SEARCH  # To read those files, whoever owns them.
    - SYSLOG  # To read the addresses of the kernel's functions.
    - SYS_RESOURCE  # To raise its limit of locked memory.
    # Only for nodes whose kernel.perf_event_paranoid is above 2, as on Debian and Ubuntu, or whose
    # kernel.kptr_restrict is 2, as on Talos.
    - SYS_ADMIN
  resources:
    requests: {cpu: 100m, memory: 256Mi}  # On a full node, it gets CPU time by this share.
    limits: {memory: 1Gi}

# Machines outside the cluster, which run Perfetto's traced_relay or fleettrace's relay. They
# connect to the gateway's Service, with no authentication.
externalRelays:
  # The PERFETTO_MACHINE_NAME of each machine. If it is empty, no gateway or Service is created.
  machines: []
  service:
    type: ClusterIP
    port: 20001
    annotations: {}
    loadBalancerSourceRanges: []
