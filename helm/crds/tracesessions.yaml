# Made from lib/fleettrace/api by `make generate`.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: tracesessions.fleettrace.dev
spec:
  group: fleettrace.dev
  scope: Namespaced
  names:
    kind: TraceSession
    listKind: TraceSessionList
    plural: tracesessions
    singular: tracesession
    shortNames:
    - ts
  versions:
  - name: v1alpha1
    served: true
    storage: true
    subresources:
      status: {}
    additionalPrinterColumns:
    - name: Phase
      type: string
      jsonPath: .status.phase
    - name: Nodes
      type: string
      jsonPath: .status.nodes.summary
    - name: Size
      type: string
      jsonPath: .status.size
    - name: URL
      type: string
      jsonPath: .status.artifacts[0].url
    - name: Degraded
      type: string
      jsonPath: .status.conditions[?(@.type=="Degraded")].status
    - name: Age
      type: date
      jsonPath: .metadata.creationTimestamp
    - name: Message
      type: string
      jsonPath: .status.message
      priority: 1
    - name: Finding
      type: string
      jsonPath: .status.analysis.message
      priority: 1
    schema:
      openAPIV3Schema:
        type: object
        description: Records many nodes into one Perfetto trace, with their clocks aligned, and stores
          it in a bucket.
        properties:
          apiVersion:
            type: string
          kind:
            type: string
          metadata:
            type: object
          spec:
            properties:
              target:
                properties:
                  nodeSelector:
                    properties:
                      matchLabels:
                        additionalProperties:
                          maxLength: 63
                          type: string
                        description: Labels that must have exactly these values.
                        maxProperties: 64
                        type: object
                      matchExpressions:
                        description: Requirements that must all hold.
                        items:
                          properties:
                            key:
                              description: The label's key.
                              maxLength: 317
                              type: string
                            operator:
                              description: How the label is tested. In and NotIn compare its value with
                                values. Exists and DoesNotExist test only whether the label is set.
                              enum:
                              - In
                              - NotIn
                              - Exists
                              - DoesNotExist
                              type: string
                            values:
                              description: The values to compare the label with. Only In and NotIn take
                                them.
                              items:
                                maxLength: 63
                                type: string
                              maxItems: 1024
                              type: array
                          required:
                          - key
                          - operator
                          type: object
                          x-kubernetes-validations:
                          - message: In and NotIn need values; Exists and DoesNotExist take none
                            rule: (self.operator in ['In', 'NotIn']) == (has(self.values) && size(self.values)
                              > 0)
                        maxItems: 64
                        type: array
                    type: object
                    description: Selects the nodes that have these labels.
                  nodeNames:
                    items:
                      maxLength: 253
                      type: string
                    maxItems: 5000
                    minItems: 1
                    type: array
                    description: Selects nodes by name. A name may also be one of the chart's externalRelays.machines.
                      An empty list is refused, so that it cannot be mistaken for every node.
                  podSelector:
                    properties:
                      matchLabels:
                        additionalProperties:
                          maxLength: 63
                          type: string
                        description: Labels that must have exactly these values.
                        maxProperties: 64
                        type: object
                      matchExpressions:
                        description: Requirements that must all hold.
                        items:
                          properties:
                            key:
                              description: The label's key.
                              maxLength: 317
                              type: string
                            operator:
                              description: How the label is tested. In and NotIn compare its value with
                                values. Exists and DoesNotExist test only whether the label is set.
                              enum:
                              - In
                              - NotIn
                              - Exists
                              - DoesNotExist
                              type: string
                            values:
                              description: The values to compare the label with. Only In and NotIn take
                                them.
                              items:
                                maxLength: 63
                                type: string
                              maxItems: 1024
                              type: array
                          required:
                          - key
                          - operator
                          type: object
                          x-kubernetes-validations:
                          - message: In and NotIn need values; Exists and DoesNotExist take none
                            rule: (self.operator in ['In', 'NotIn']) == (has(self.values) && size(self.values)
                              > 0)
                        maxItems: 64
                        type: array
                    type: object
                    description: Selects the nodes that run pods with these labels in the session's namespace.
                      App events are then recorded from those pods only.
                  followCalls:
                    type: boolean
                    description: With the preset calls, also records the nodes that the selected pods'
                      calls can lead to. The nearest come first, up to the chart's limits.maxFollowedNodes.
                      A cluster with no more nodes than that is recorded whole.
                type: object
                default: {}
                description: Which nodes to record. A node must match every field that is set. If none
                  is set, every Linux node that is not virtual is recorded.
              scope:
                enum:
                - Cluster
                - Namespace
                type: string
                description: Whose names the trace may have. With Cluster, it shows whole nodes. With
                  Namespace, it names nothing of another namespace. The default is Cluster if the chart's
                  limits.clusterScope has the session's namespace, and anywhere else only Namespace is
                  allowed.
              duration:
                maxLength: 32
                type: string
                x-kubernetes-validations:
                - message: must be a duration such as 30s, 1m30s or 2h
                  rule: self.matches('^(?:[0-9]+(?:[.][0-9]+)?(?:ms|s|m|h))+$')
                description: How long to record, counted from when the nodes start recording. The default
                  is duration_ms of traceConfig if that is set. Otherwise it is 30s, or for a session
                  with triggers or keep the chart's limits.maxFlightRecording. If that is unlimited, the
                  session runs until it is stopped.
              mode:
                default: Stream
                description: Which data is kept. Stream keeps everything, up to maxSize. Ring keeps only
                  the newest bufferSize of data, and overwrites the rest.
                enum:
                - Stream
                - Ring
                type: string
              keep:
                maxLength: 32
                type: string
                x-kubernetes-validations:
                - message: must be a duration such as 30s, 1m30s or 2h
                  rule: self.matches('^(?:[0-9]+(?:[.][0-9]+)?(?:ms|s|m|h))+$')
                description: 'How much history each node holds in its own memory, such as 5m. It needs
                  mode: Ring. A node then sends its data only for a snapshot. It holds less if that does
                  not fit into the chart''s agents.keepSize.'
              presets:
                description: Predefined sets of data sources to record. If presets, dataSources and traceConfig
                  are all empty, system and processes are used.
                items:
                  enum:
                  - system
                  - processes
                  - scheduling
                  - network
                  - disk
                  - apps
                  - requests
                  - profile
                  - calls
                  type: string
                maxItems: 16
                type: array
              dataSources:
                description: Data sources to record in addition to the presets. On the nodes where it
                  runs, an entry replaces a preset's data source of the same name.
                items:
                  properties:
                    name:
                      description: The name of a Perfetto data source, such as linux.sys_stats.
                      maxLength: 256
                      minLength: 1
                      type: string
                    nodeSelector:
                      properties:
                        matchLabels:
                          additionalProperties:
                            maxLength: 63
                            type: string
                          description: Labels that must have exactly these values.
                          maxProperties: 64
                          type: object
                        matchExpressions:
                          description: Requirements that must all hold.
                          items:
                            properties:
                              key:
                                description: The label's key.
                                maxLength: 317
                                type: string
                              operator:
                                description: How the label is tested. In and NotIn compare its value with
                                  values. Exists and DoesNotExist test only whether the label is set.
                                enum:
                                - In
                                - NotIn
                                - Exists
                                - DoesNotExist
                                type: string
                              values:
                                description: The values to compare the label with. Only In and NotIn take
                                  them.
                                items:
                                  maxLength: 63
                                  type: string
                                maxItems: 1024
                                type: array
                            required:
                            - key
                            - operator
                            type: object
                            x-kubernetes-validations:
                            - message: In and NotIn need values; Exists and DoesNotExist take none
                              rule: (self.operator in ['In', 'NotIn']) == (has(self.values) && size(self.values)
                                > 0)
                          maxItems: 64
                          type: array
                      type: object
                      description: Limits this data source to those of the session's nodes that have these
                        labels.
                    config:
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                      description: 'The data source''s options: Perfetto''s DataSourceConfig message,
                        written as proto JSON. If it is omitted and a preset includes this data source,
                        that preset''s options are used.'
                  required:
                  - name
                  type: object
                maxItems: 32
                type: array
              traceConfig:
                default: ''
                description: A complete Perfetto TraceConfig in protobuf text format, as the Perfetto
                  UI writes it. It cannot be combined with presets or dataSources.
                maxLength: 65536
                type: string
              hosts:
                maxLength: 32
                x-kubernetes-int-or-string: true
                x-kubernetes-validations:
                - message: must be a number from 1 to 32, or Auto
                  rule: 'type(self) == int ? self >= 1 && self <= 32 : self == ''Auto'''
                description: 'How many host pods record the session: a number, or Auto. The default is
                  1. Each host takes a share of the nodes, and stores a trace of its own. Auto takes one
                  host for every 500 nodes, or for every 100 if kernel events are recorded, as far as
                  the chart''s limits allow.'
              bufferSize:
                default: 64Mi
                description: The size of the memory buffer in each host pod, which all of that host's
                  nodes share. If traceConfig defines buffers, those are used instead.
                maxLength: 32
                x-kubernetes-int-or-string: true
                x-kubernetes-validations:
                - message: must be a size such as 64Mi, 64M or 2Gi
                  rule: type(self) == int || self.matches('^([0-9]+(?:[.][0-9]+)?)(k|M|G|T|Ki|Mi|Gi|Ti)?$')
              maxSize:
                default: 2Gi
                description: The maximum size of each host's trace file. A host ends its recording at
                  that size.
                maxLength: 32
                x-kubernetes-int-or-string: true
                x-kubernetes-validations:
                - message: must be a size such as 64Mi, 64M or 2Gi
                  rule: type(self) == int || self.matches('^([0-9]+(?:[.][0-9]+)?)(k|M|G|T|Ki|Mi|Gi|Ti)?$')
              compression:
                default: Deflate
                description: How the trace file is compressed. Perfetto's tools open both kinds.
                enum:
                - Deflate
                - None
                type: string
              triggers:
                description: 'Conditions on which the session stores a snapshot, or stops. They need mode:
                  Ring.'
                items:
                  properties:
                    name:
                      description: The name of the trigger. It appears in the trace, in status and in
                        the snapshot's URL. An app fires the trigger by this name.
                      maxLength: 63
                      type: string
                      x-kubernetes-validations:
                      - message: must be letters, digits and -_.
                        rule: self.matches('^[A-Za-z0-9][-A-Za-z0-9_.]*$')
                    type:
                      default: App
                      description: 'What fires the trigger. App: a traced program. Manual: raising snapshotRequests.
                        Event: a Kubernetes Event. ContainerEnd: a container that terminates. Span: an
                        OpenTelemetry span that is slow or failed, which needs the preset requests. Alert:
                        an alert from Alertmanager, which needs the chart''s alerts.enabled. SlowCall:
                        a call that is slow as the kernel sees it, which needs the preset calls.'
                      enum:
                      - App
                      - Manual
                      - Event
                      - ContainerEnd
                      - Span
                      - Alert
                      - SlowCall
                      type: string
                    reasons:
                      description: The reasons that fire the trigger. For Event, these are Event reasons,
                        and are required. For ContainerEnd, they are termination reasons, by default OOMKilled
                        and Error.
                      items:
                        maxLength: 128
                        pattern: ^[A-Za-z0-9_-]+$
                        type: string
                      maxItems: 8
                      type: array
                    span:
                      properties:
                        slowerThan:
                          maxLength: 32
                          type: string
                          x-kubernetes-validations:
                          - message: must be a duration such as 30s, 1m30s or 2h
                            rule: self.matches('^(?:[0-9]+(?:[.][0-9]+)?(?:ms|s|m|h))+$')
                          description: A span that takes longer than this fires the trigger.
                        failed:
                          default: false
                          description: If true, a span whose status is Error fires the trigger, however
                            long it took.
                          type: boolean
                        service:
                          maxLength: 256
                          minLength: 1
                          type: string
                          description: Only the spans with this service.name count.
                        name:
                          maxLength: 256
                          minLength: 1
                          type: string
                          description: Only the spans of this name count, such as GET /checkout.
                      type: object
                      x-kubernetes-validations:
                      - message: 'it needs slowerThan, or failed: true'
                        rule: has(self.slowerThan) || self.failed
                      description: For a Span trigger, which spans fire it.
                    alert:
                      properties:
                        name:
                          maxLength: 256
                          minLength: 1
                          type: string
                          description: Only the alerts of this name count. The name is an alert's label
                            alertname.
                        labels:
                          additionalProperties:
                            maxLength: 256
                            type: string
                          description: Only the alerts whose labels have exactly these values count. As
                            in Prometheus, an empty value matches an alert that lacks the label.
                          maxProperties: 16
                          type: object
                      type: object
                      description: For an Alert trigger, which alerts fire it. An alert must also be about
                        the session's namespace, pods or nodes.
                    call:
                      properties:
                        slowerThan:
                          description: A call that takes longer than this fires the trigger. It must be
                            at least 20ms.
                          maxLength: 32
                          type: string
                          x-kubernetes-validations:
                          - message: must be a duration such as 30s, 1m30s or 2h
                            rule: self.matches('^(?:[0-9]+(?:[.][0-9]+)?(?:ms|s|m|h))+$')
                        port:
                          maximum: 65535
                          minimum: 1
                          type: integer
                          description: Only the calls to this port count.
                      required:
                      - slowerThan
                      type: object
                      description: For a SlowCall trigger, which calls fire it.
                    action:
                      default: Snapshot
                      description: What the trigger does. Snapshot stores the buffer's contents as a trace
                        of its own, and recording continues. Stop finishes the session.
                      enum:
                      - Snapshot
                      - Stop
                      type: string
                    delay:
                      default: 1s
                      description: How long to keep recording after the trigger fires, before the action
                        is taken.
                      maxLength: 32
                      type: string
                      x-kubernetes-validations:
                      - message: must be a duration such as 30s, 1m30s or 2h
                        rule: self.matches('^(?:[0-9]+(?:[.][0-9]+)?(?:ms|s|m|h))+$')
                    cooldown:
                      default: 30s
                      description: How long the trigger is ignored after it has fired.
                      maxLength: 32
                      type: string
                      x-kubernetes-validations:
                      - message: must be a duration such as 30s, 1m30s or 2h
                        rule: self.matches('^(?:[0-9]+(?:[.][0-9]+)?(?:ms|s|m|h))+$')
                    maxCount:
                      default: 3
                      description: The maximum number of times that the trigger can fire. In a session
                        that runs until it is stopped, this is the limit for each day, in UTC, unless
                        refill is set.
                      maximum: 32
                      minimum: 1
                      type: integer
                    refill:
                      maxLength: 32
                      type: string
                      x-kubernetes-validations:
                      - message: must be a duration such as 30s, 1m30s or 2h
                        rule: self.matches('^(?:[0-9]+(?:[.][0-9]+)?(?:ms|s|m|h))+$')
                      description: Makes maxCount a budget that gets one firing back each time that this
                        much has passed. The budget's last firing is saved for a cause that has not fired
                        the trigger lately. It must be at least 5m.
                  required:
                  - name
                  type: object
                  x-kubernetes-validations:
                  - message: an Event trigger needs reasons, and only a ContainerEnd trigger takes them
                      too
                    rule: self.type == 'ContainerEnd' || (self.type == 'Event') == (has(self.reasons)
                      && size(self.reasons) > 0)
                  - message: a Span trigger needs the field span, and no other trigger takes it
                    rule: (self.type == 'Span') == has(self.span)
                  - message: an Alert trigger needs the field alert, and no other trigger takes it
                    rule: (self.type == 'Alert') == has(self.alert)
                  - message: a SlowCall trigger needs the field call, and no other trigger takes it
                    rule: (self.type == 'SlowCall') == has(self.call)
                maxItems: 8
                type: array
              notify:
                items:
                  maxLength: 253
                  type: string
                  x-kubernetes-validations:
                  - message: must be lower-case letters, digits, '-' and '.'
                    rule: self.matches('^[a-z0-9](?:[-a-z0-9]*[a-z0-9])?(?:[.][a-z0-9](?:[-a-z0-9]*[a-z0-9])?)*$')
                maxItems: 4
                type: array
                description: 'The webhooks to notify of each snapshot, by their names in the chart''s
                  webhooks. It needs mode: Ring.'
              snapshotRequests:
                default: 0
                description: 'Increase this number to store a snapshot now. It needs mode: Ring.'
                minimum: 0
                type: integer
                x-kubernetes-validations:
                - message: it can only be raised
                  rule: self >= oldSelf
              stop:
                default: false
                description: Set this to true to finish the session now and upload what was recorded.
                type: boolean
                x-kubernetes-validations:
                - message: a stopped session cannot go on
                  rule: self || !oldSelf
              storage:
                properties:
                  store:
                    default: default
                    description: The name of the store (a bucket and its settings) to upload to, from
                      stores in the chart's values.
                    maxLength: 253
                    type: string
                    x-kubernetes-validations:
                    - message: must be lower-case letters, digits, '-' and '.'
                      rule: self.matches('^[a-z0-9](?:[-a-z0-9]*[a-z0-9])?(?:[.][a-z0-9](?:[-a-z0-9]*[a-z0-9])?)*$')
                  prefix:
                    default: ''
                    description: An extra folder in the path of the uploaded files, which is [store's
                      path]/NAMESPACE/[prefix/]NAME/UID/.
                    maxLength: 200
                    type: string
                    x-kubernetes-validations:
                    - message: must be a relative path whose parts are letters or digits, then also -_.=
                      rule: self.matches('^(?:[A-Za-z0-9_][-A-Za-z0-9_.=]*(?:/[A-Za-z0-9_][-A-Za-z0-9_.=]*)*/?)?$')
                type: object
                default: {}
                description: Where the trace is uploaded.
              ttlAfterFinished:
                default: 168h
                description: How long after the session finishes this TraceSession is deleted. That does
                  not delete the stored trace, but the bundled store has an expiry of its own.
                maxLength: 32
                type: string
                x-kubernetes-validations:
                - message: must be a duration such as 30s, 1m30s or 2h
                  rule: self.matches('^(?:[0-9]+(?:[.][0-9]+)?(?:ms|s|m|h))+$')
            type: object
            x-kubernetes-validations:
            - message: traceConfig is a whole config, so it goes with neither presets nor dataSources
              rule: self.traceConfig == '' || ((!has(self.presets) || size(self.presets) == 0) && (!has(self.dataSources)
                || size(self.dataSources) == 0))
            - message: 'triggers and snapshotRequests need mode: Ring'
              rule: (!has(self.snapshotRequests) || self.snapshotRequests == 0) && (!has(self.triggers)
                || size(self.triggers) == 0) || self.mode == 'Ring'
            - message: 'notify needs mode: Ring, because only a Ring has snapshots'
              rule: '!has(self.notify) || size(self.notify) == 0 || self.mode == ''Ring'''
            - message: 'keep needs mode: Ring'
              rule: '!has(self.keep) || self.mode == ''Ring'''
            description: What to record, and where to store it.
            default: {}
          status:
            properties:
              phase:
                enum:
                - Pending
                - Starting
                - Recording
                - Uploading
                - Succeeded
                - Failed
                type: string
                default: Pending
                description: The stage that the session has reached.
              message:
                type: string
                description: What the session is doing now or, once it has finished, why it ended.
              scope:
                enum:
                - Cluster
                - Namespace
                type: string
                description: The scope that the session got. With Namespace, it names nothing of another
                  namespace. It is unset until the session has a host pod.
              conditions:
                description: The conditions Recording, Complete, Failed and Degraded.
                items:
                  properties:
                    type:
                      description: 'The type of the condition: Recording, Complete, Failed or Degraded.'
                      type: string
                    status:
                      description: Whether the condition is true.
                      enum:
                      - 'True'
                      - 'False'
                      - Unknown
                      type: string
                    reason:
                      description: The reason for the condition's status, as one word.
                      type: string
                    message:
                      description: The reason for the condition's status, in full.
                      type: string
                    lastTransitionTime:
                      description: When the condition's status last changed.
                      format: date-time
                      type: string
                    observedGeneration:
                      type: integer
                      description: The metadata.generation of the TraceSession that the condition describes.
                      format: int64
                  required:
                  - type
                  - status
                  - reason
                  - message
                  - lastTransitionTime
                  type: object
                type: array
                x-kubernetes-list-map-keys:
                - type
                x-kubernetes-list-type: map
              nodes:
                properties:
                  selected:
                    default: 0
                    description: How many nodes spec.target selected.
                    type: integer
                  recorded:
                    default: 0
                    description: How many of the selected nodes ran at least one data source.
                    type: integer
                  summary:
                    type: string
                    description: Both counts, written as recorded/selected.
                  problems:
                    description: The session's first 20 problems. report.json lists them all.
                    items:
                      properties:
                        node:
                          type: string
                          description: The node that had the problem. It is unset if the problem concerns
                            the whole session.
                        reason:
                          description: The kind of problem, as one word.
                          type: string
                        message:
                          description: A description of the problem.
                          type: string
                      required:
                      - reason
                      - message
                      type: object
                    type: array
                type: object
                description: How many nodes were recorded, and what went wrong.
              artifacts:
                description: 'The stored trace files: first the main trace, and then any snapshots, oldest
                  first. A file is listed once it is completely uploaded. With several hosts, the main
                  trace and each snapshot have one file from each host.'
                items:
                  properties:
                    url:
                      description: The URL of the trace file in the store.
                      type: string
                    sizeBytes:
                      description: The size of the file, in bytes.
                      format: int64
                      type: integer
                    sha256:
                      description: The SHA-256 of the file, in hexadecimal.
                      type: string
                    partial:
                      type: boolean
                      description: True if a fault, such as the loss of the host pod, cut the recording
                        short.
                    trigger:
                      type: string
                      description: For a snapshot, the name of the trigger that caused it. It is _handover
                        for what the ring of a flight recorder's host held when that host was replaced.
                    time:
                      format: date-time
                      type: string
                      description: For a snapshot, the time when its trigger fired.
                    host:
                      type: integer
                      description: With several hosts, the number of the host that stored it.
                    firing:
                      type: integer
                      description: With several hosts, which firing of its trigger caused a snapshot,
                        counted from 1. The files that have the same trigger and firing make up one snapshot.
                  required:
                  - url
                  - sizeBytes
                  - sha256
                  type: object
                type: array
              triggers:
                items:
                  properties:
                    name:
                      description: 'The name of the trigger: one from spec.triggers, or the built-in trigger
                        named manual.'
                      type: string
                    fired:
                      default: 0
                      description: How many times the trigger has fired.
                      type: integer
                    ignored:
                      default: 0
                      description: How many times the trigger was ignored, because it was in its cooldown
                        or had reached its maxCount.
                      type: integer
                    lastTime:
                      format: date-time
                      type: string
                      description: When the trigger last fired.
                    lastCause:
                      type: string
                      description: What caused the trigger to fire the last time.
                    lastAlert:
                      properties:
                        name:
                          description: The name of the alert.
                          type: string
                        startTime:
                          description: When the alert began to fire.
                          format: date-time
                          type: string
                        summary:
                          type: string
                          description: The alert's annotation summary, or else its description or message.
                        labels:
                          additionalProperties:
                            type: string
                          description: The alert's first 24 labels, other than its name. A long value
                            is cut.
                          type: object
                        omittedLabels:
                          type: integer
                          description: How many more labels the alert has.
                      required:
                      - name
                      - startTime
                      type: object
                      description: For an Alert trigger, the alert that fired it the last time.
                    firedThatDay:
                      type: integer
                      description: If maxCount is a daily limit, how often the trigger fired on the UTC
                        day of lastTime.
                    lastRequest:
                      type: integer
                      description: For a flight recorder's Manual trigger, the highest snapshotRequests
                        that it has answered.
                    skipped:
                      type: integer
                      description: How many of its firings stored no snapshot. They do not count against
                        maxCount.
                    lastSkipped:
                      type: integer
                      description: Which firing was the last of those, counted from 1.
                    lastPod:
                      type: string
                      description: The pod that the last firing was about, as NAMESPACE/NAME.
                    lastNode:
                      type: string
                      description: The node that the last firing was about.
                    ignoredSince:
                      format: date-time
                      type: string
                      description: Since when firings are being ignored because maxCount is used up. It
                        is unset again once the whole of maxCount is back.
                    onlyRepeats:
                      type: boolean
                      description: True if only repeats were ignored, since a firing is left for something
                        new.
                    nextTime:
                      format: date-time
                      type: string
                      description: Until when firings are ignored. It is unset if that is for good.
                    fullTime:
                      format: date-time
                      type: string
                      description: With refill, when the whole of maxCount is back.
                    recentSubjects:
                      items:
                        type: string
                      type: array
                      description: With refill, what its last firings were about. These count as repeats.
                  required:
                  - name
                  type: object
                type: array
                description: The triggers that have fired or been ignored at least once.
              history:
                properties:
                  leastSeconds:
                    description: How many seconds back the data of every node reaches, up to spec.keep.
                    type: integer
                  leastNode:
                    description: The node that holds the least.
                    type: string
                  mostSeconds:
                    description: How many seconds the node holds that holds the most.
                    type: integer
                  fullNodes:
                    default: 0
                    description: How many nodes have dropped data for lack of room, and so hold less than
                      they should.
                    type: integer
                required:
                - leastSeconds
                - leastNode
                - mostSeconds
                type: object
                description: While a Ring records, how much a snapshot would hold.
              seenAlerts:
                items:
                  properties:
                    trigger:
                      description: The name of the trigger that the alert matched.
                      type: string
                    fingerprint:
                      description: A hash of the alert's labels.
                      type: string
                    startTime:
                      description: When the alert began to fire.
                      format: date-time
                      type: string
                  required:
                  - trigger
                  - fingerprint
                  - startTime
                  type: object
                type: array
                description: The newest 32 alerts of each Alert trigger, by which the operator recognises
                  a repeat.
              notifications:
                items:
                  properties:
                    id:
                      description: Identifies what was notified. The webhook gets the same value.
                      type: string
                    snapshot:
                      description: The number of the snapshot, from 1. For an ignored trigger, its last
                        one, or 0 if none.
                      type: integer
                    webhook:
                      description: The name of the webhook, from spec.notify.
                      type: string
                    failure:
                      type: string
                      description: Why the notification was given up. It is unset if the webhook took
                        it.
                    trigger:
                      type: string
                      description: If the notification says that a trigger is being ignored, the name
                        of that trigger.
                    ignoredSince:
                      format: date-time
                      type: string
                      description: If the notification says that a trigger is being ignored, since when
                        it is.
                  required:
                  - id
                  - snapshot
                  - webhook
                  type: object
                type: array
                description: 'The notifications that have been sent or given up: those of each listed
                  snapshot, and the last of each ignored trigger.'
              analysis:
                properties:
                  state:
                    enum:
                    - Running
                    - Done
                    - Unavailable
                    type: string
                    description: Whether the analysis still runs, is done, or has left no summary.json.
                  message:
                    description: The first finding, or that none is about a snapshot's pod or node, or
                      that nothing was found, or why there is no summary.json.
                    type: string
                  findings:
                    description: The first 3 findings at most. summary.json lists them all.
                    items:
                      properties:
                        kind:
                          description: The kind of trouble, as one word, such as CpuThrottled.
                          type: string
                        node:
                          description: The node on which it happened.
                          type: string
                        namespace:
                          type: string
                          description: The namespace of the pod that suffered.
                        pod:
                          type: string
                          description: The pod that suffered. It is unset if the finding concerns a whole
                            node.
                        culprit:
                          type: string
                          description: 'What caused the trouble: a pod as NAMESPACE/NAME, or a program
                            that is in no pod.'
                        message:
                          description: What happened, with its numbers.
                          type: string
                        advice:
                          description: What to change.
                          type: string
                      required:
                      - kind
                      - node
                      - message
                      - advice
                      type: object
                    type: array
                  findingCount:
                    default: 0
                    description: How many findings summary.json has.
                    type: integer
                  snapshot:
                    type: integer
                    description: The number of the snapshot that was analysed, from 1. It is unset for
                      the main trace.
                  summaryUrl:
                    type: string
                    description: The URL of summary.json, which has the findings and each pod's and node's
                      figures.
                required:
                - state
                - message
                type: object
                description: What was slow in the main trace or, until that is stored, in the newest snapshot.
              download:
                properties:
                  path:
                    description: The path on the API server that forwards download requests to the operator.
                    type: string
                  key:
                    description: The key that a download request must send to the operator. Anyone who
                      has it can read the session's traces.
                    type: string
                required:
                - path
                - key
                type: object
                description: What `kubectl fleettrace` uses to download traces through the operator, so
                  that users need no credentials for the store.
              size:
                type: string
                description: The size of the trace in readable form, such as 1.5Mi.
              reportUrl:
                type: string
                description: The URL of report.json, which describes the recording node by node.
              hostPod:
                type: string
                description: The name of the host pod, which collects the nodes' data and uploads the
                  trace. It runs in the operator's namespace. With several hosts, this is the first of
                  them.
              hosts:
                items:
                  properties:
                    number:
                      description: The host's number, counted from 1.
                      type: integer
                    firstNode:
                      description: The host records the nodes whose names sort from this one up to the
                        next host's firstNode.
                      type: string
                    nodes:
                      description: How many nodes that is.
                      type: integer
                    phase:
                      enum:
                      - Pending
                      - Starting
                      - Recording
                      - Uploading
                      - Succeeded
                      - Failed
                      type: string
                      default: Starting
                      description: The stage that the host has reached.
                    pod:
                      type: string
                      description: The name of the host's pod.
                    failure:
                      properties:
                        node:
                          type: string
                          description: The node that had the problem. It is unset if the problem concerns
                            the whole session.
                        reason:
                          description: The kind of problem, as one word.
                          type: string
                        message:
                          description: A description of the problem.
                          type: string
                      required:
                      - reason
                      - message
                      type: object
                      description: Why the host stored no trace, if its phase is Failed.
                    takeovers:
                      type: integer
                      description: For a flight recorder's host that has begun to record, how often its
                        pod was replaced.
                  required:
                  - number
                  - firstNode
                  - nodes
                  type: object
                type: array
                description: The session's hosts, if it has more than one.
              recorder:
                properties:
                  until:
                    format: date-time
                    type: string
                    description: When the recording ends. It is unset if the session runs until it is
                      stopped.
                  takeovers:
                    default: 0
                    description: How many times a new host pod was made in place of another.
                    type: integer
                  gaps:
                    description: The newest 20 times between one host and the next, oldest first.
                    items:
                      properties:
                        startTime:
                          description: When the host stopped recording or, if it was lost, when it was
                            last known to record.
                          format: date-time
                          type: string
                        endTime:
                          format: date-time
                          type: string
                          description: When the next host began to record. It is unset until then.
                        reason:
                          description: Why the host ended, as one word, such as HostTerminated, HostLost
                            or HostRenewed.
                          type: string
                        message:
                          description: Why the host ended, in full.
                          type: string
                        host:
                          type: integer
                          description: With several hosts, the number of the one that was replaced.
                        kept:
                          type: boolean
                          description: True if the nodes recorded on into their histories, for up to 10
                            minutes.
                      required:
                      - startTime
                      - reason
                      - message
                      type: object
                    type: array
                  unlistedSnapshots:
                    default: 0
                    description: How many snapshots are older than the 40 in artifacts. `traces` still
                      lists them.
                    type: integer
                type: object
                description: For a session with triggers or keep, when it ends and how its hosts were
                  replaced.
              startTime:
                format: date-time
                type: string
                description: When the nodes began to record.
              completionTime:
                format: date-time
                type: string
                description: When the session became Succeeded or Failed.
            type: object
            description: The session's progress and result.
            default: {}
        x-kubernetes-validations:
        - rule: 'oldSelf.status.phase == ''Pending'' || (has(self.spec.target) ? has(oldSelf.spec.target)
            && self.spec.target == oldSelf.spec.target : !has(oldSelf.spec.target))'
          message: spec.target cannot change once the session has started; only stop, snapshotRequests,
            ttlAfterFinished can
        - rule: 'oldSelf.status.phase == ''Pending'' || (has(self.spec.scope) ? has(oldSelf.spec.scope)
            && self.spec.scope == oldSelf.spec.scope : !has(oldSelf.spec.scope))'
          message: spec.scope cannot change once the session has started; only stop, snapshotRequests,
            ttlAfterFinished can
        - rule: 'oldSelf.status.phase == ''Pending'' || (has(self.spec.duration) ? has(oldSelf.spec.duration)
            && self.spec.duration == oldSelf.spec.duration : !has(oldSelf.spec.duration))'
          message: spec.duration cannot change once the session has started; only stop, snapshotRequests,
            ttlAfterFinished can
        - rule: 'oldSelf.status.phase == ''Pending'' || (has(self.spec.mode) ? has(oldSelf.spec.mode)
            && self.spec.mode == oldSelf.spec.mode : !has(oldSelf.spec.mode))'
          message: spec.mode cannot change once the session has started; only stop, snapshotRequests,
            ttlAfterFinished can
        - rule: 'oldSelf.status.phase == ''Pending'' || (has(self.spec.keep) ? has(oldSelf.spec.keep)
            && self.spec.keep == oldSelf.spec.keep : !has(oldSelf.spec.keep))'
          message: spec.keep cannot change once the session has started; only stop, snapshotRequests,
            ttlAfterFinished can
        - rule: 'oldSelf.status.phase == ''Pending'' || (has(self.spec.presets) ? has(oldSelf.spec.presets)
            && self.spec.presets == oldSelf.spec.presets : !has(oldSelf.spec.presets))'
          message: spec.presets cannot change once the session has started; only stop, snapshotRequests,
            ttlAfterFinished can
        - rule: 'oldSelf.status.phase == ''Pending'' || (has(self.spec.dataSources) ? has(oldSelf.spec.dataSources)
            && self.spec.dataSources == oldSelf.spec.dataSources : !has(oldSelf.spec.dataSources))'
          message: spec.dataSources cannot change once the session has started; only stop, snapshotRequests,
            ttlAfterFinished can
        - rule: 'oldSelf.status.phase == ''Pending'' || (has(self.spec.traceConfig) ? has(oldSelf.spec.traceConfig)
            && self.spec.traceConfig == oldSelf.spec.traceConfig : !has(oldSelf.spec.traceConfig))'
          message: spec.traceConfig cannot change once the session has started; only stop, snapshotRequests,
            ttlAfterFinished can
        - rule: 'oldSelf.status.phase == ''Pending'' || (has(self.spec.hosts) ? has(oldSelf.spec.hosts)
            && self.spec.hosts == oldSelf.spec.hosts : !has(oldSelf.spec.hosts))'
          message: spec.hosts cannot change once the session has started; only stop, snapshotRequests,
            ttlAfterFinished can
        - rule: 'oldSelf.status.phase == ''Pending'' || (has(self.spec.bufferSize) ? has(oldSelf.spec.bufferSize)
            && self.spec.bufferSize == oldSelf.spec.bufferSize : !has(oldSelf.spec.bufferSize))'
          message: spec.bufferSize cannot change once the session has started; only stop, snapshotRequests,
            ttlAfterFinished can
        - rule: 'oldSelf.status.phase == ''Pending'' || (has(self.spec.maxSize) ? has(oldSelf.spec.maxSize)
            && self.spec.maxSize == oldSelf.spec.maxSize : !has(oldSelf.spec.maxSize))'
          message: spec.maxSize cannot change once the session has started; only stop, snapshotRequests,
            ttlAfterFinished can
        - rule: 'oldSelf.status.phase == ''Pending'' || (has(self.spec.compression) ? has(oldSelf.spec.compression)
            && self.spec.compression == oldSelf.spec.compression : !has(oldSelf.spec.compression))'
          message: spec.compression cannot change once the session has started; only stop, snapshotRequests,
            ttlAfterFinished can
        - rule: 'oldSelf.status.phase == ''Pending'' || (has(self.spec.triggers) ? has(oldSelf.spec.triggers)
            && self.spec.triggers == oldSelf.spec.triggers : !has(oldSelf.spec.triggers))'
          message: spec.triggers cannot change once the session has started; only stop, snapshotRequests,
            ttlAfterFinished can
        - rule: 'oldSelf.status.phase == ''Pending'' || (has(self.spec.notify) ? has(oldSelf.spec.notify)
            && self.spec.notify == oldSelf.spec.notify : !has(oldSelf.spec.notify))'
          message: spec.notify cannot change once the session has started; only stop, snapshotRequests,
            ttlAfterFinished can
        - rule: 'oldSelf.status.phase == ''Pending'' || (has(self.spec.storage) ? has(oldSelf.spec.storage)
            && self.spec.storage == oldSelf.spec.storage : !has(oldSelf.spec.storage))'
          message: spec.storage cannot change once the session has started; only stop, snapshotRequests,
            ttlAfterFinished can
