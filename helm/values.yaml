# The one image that the operator, the agents and the host pods run. Build it from the Dockerfile.
image:
  repository: fleettrace
  tag: ""  # By default, the chart's appVersion.
  pullPolicy: IfNotPresent
  pullSecrets: []  # As [{name: SECRET}].

# Where traces go, by name. A session picks one with spec.storage.store, by default `default`.
stores: {}
#  default:
#    url: s3://BUCKET/optional/path  # Or gs://BUCKET, or az://CONTAINER.
#    endpoint: https://s3.example.com  # Only for a service other than the cloud's own.
#    region: eu-west-1
#    caBundle: ""  # PEM, for an endpoint with a private CA. Use helm's --set-file.
#    secretName: trace-store  # In the release's namespace. It has the store's keys.

# A session that asks for more fails.
limits:
  namespaces: []  # Where sessions may be. With none, anywhere.
  dataSources: []  # Such as linux.sys_stats. With none, any. A preset needs all of its own.
  maxDuration: 1h
  maxFlightRecording: 24h  # In its place, for a session with triggers.
  maxBufferSize: 2Gi
  maxSize: 20Gi
  maxConcurrentSessions: 4  # The rest wait as Pending. Each can fill a relay's queue of its own.

timeouts:
  hostStart: 2m  # For a host pod to be scheduled, pulled and started.
  nodeStart: 30s  # For the nodes to connect. Then the session records those that have.
  linkGrace: 30s  # For a node that is cut off at the session's end to come back.
  diskFull: 10m  # For a host's full disk to have room again.
  hostLost: 30s  # From when Kubernetes finds a host's node lost until its trace is salvaged.
  upload: 24h  # For the store to take the trace, retries included. The host pod stays so long.

# Mutual TLS between the pods, with certificates that the operator issues.
tls:
  enabled: true  # Without it a token guards the control APIs, and nothing a host's relay port.
  certificateLifetime: 720h  # The agents', renewed at half of it. Keep it above the longest session.

logFormat: json  # Or text.

# For the Prometheus operator.
podMonitor:
  enabled: false
  interval: 1m
  labels: {}

networkPolicy:
  enabled: true
  # NetworkPolicy peers. With none, anyone.
  monitoringFrom: []
  externalRelaysFrom: []

operator:
  replicas: 1  # One leads, and the others stand by.
  # For a cloud's workload identity. The operator uses the stores too.
  podLabels: {}
  serviceAccountAnnotations: {}
  resources:
    requests: {cpu: 20m, memory: 160Mi}
    limits: {memory: 512Mi}
  nodeSelector: {}
  affinity: {}
  tolerations: []
  priorityClassName: ""

agents:
  # Standing agents. Nodes without one get an agent for as long as a session needs it.
  enabled: true
  nodeSelector: {}  # Where the standing agents run.
  affinity: {}
  # The rest holds for on-demand agents too.
  tolerations:
    - operator: Exists
  priorityClassName: ""
  socketDirectory: /run/perfetto  # On the node. Producers find traced-producer.sock here.
  relay:
    queueMiB: 32  # For each session, the data that is kept until its host acknowledges it.
    resources:
      requests: {cpu: 10m, memory: 64Mi}
      limits: {memory: 256Mi}
  probes:
    recordArguments: false  # Command lines often carry secrets.
    # Where the nodes have tracefs. With "", there is no linux.ftrace, and the probes need not be root.
    tracefs: /sys/kernel/tracing
    # Stock traced_probes from an image of yours, in place of our linux.* sources. It records whole
    # command lines, runs as root, and uses the node's global tracing state.
    stock:
      image: ""
      command: [traced_probes]
      capabilities: [SYS_PTRACE]  # To read other users' processes in full.
    resources:
      requests: {cpu: 10m, memory: 48Mi}
      limits: {memory: 192Mi}

# One pod for each session. Its memory and disk follow from the session's bufferSize and maxSize.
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

# Relays outside the cluster, stock or ours. They connect to a Service, with no authentication.
externalRelays:
  machines: []  # The PERFETTO_MACHINE_NAME of each. With none, there is no gateway and no Service.
  service:
    type: ClusterIP
    port: 20001
    annotations: {}
    loadBalancerSourceRanges: []
