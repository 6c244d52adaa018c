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
      priority: 0
    - name: Nodes
      type: string
      jsonPath: .status.nodes.summary
      priority: 0
    - name: Size
      type: string
      jsonPath: .status.size
      priority: 0
    - name: URL
      type: string
      jsonPath: .status.artifacts[0].url
      priority: 0
    - name: Degraded
      type: string
      jsonPath: .status.conditions[?(@.type=="Degraded")].status
      priority: 0
    - name: Age
      type: date
      jsonPath: .metadata.creationTimestamp
      priority: 0
    - name: Message
      type: string
      jsonPath: .status.message
      priority: 1
    schema:
      openAPIV3Schema:
        type: object
        description: One Perfetto trace of many nodes, on one clock, stored in a bucket.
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
                              description: How the label must stand to the values.
                              enum:
                              - In
                              - NotIn
                              - Exists
                              - DoesNotExist
                              type: string
                            values:
                              description: For In and NotIn.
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
                    description: Nodes with these labels.
                  nodeNames:
                    items:
                      maxLength: 253
                      type: string
                    maxItems: 5000
                    minItems: 1
                    type: array
                    description: Nodes with these names, or the chart's external machines. An empty list
                      is refused, lest it be taken for every node.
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
                              description: How the label must stand to the values.
                              enum:
                              - In
                              - NotIn
                              - Exists
                              - DoesNotExist
                              type: string
                            values:
                              description: For In and NotIn.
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
                    description: Nodes where pods with these labels run, in the session's namespace. Only
                      those pods' apps are recorded.
                type: object
                default: {}
                description: The nodes to record. All given parts must match; none means every Linux node.
              duration:
                maxLength: 32
                type: string
                x-kubernetes-validations:
                - message: must be a duration such as 30s, 1m30s or 2h
                  rule: self.matches('^(?:[0-9]+(?:[.][0-9]+)?(?:ms|s|m|h))+$')
                description: How long to record, counted from when the nodes do. By default the duration_ms
                  of traceConfig, or 30s, or with triggers as long as the chart allows.
              mode:
                default: Stream
                description: Stream keeps everything, up to maxSize. Ring keeps only the newest bufferSize
                  of data.
                enum:
                - Stream
                - Ring
                type: string
              presets:
                description: Ready sets of data sources. When nothing names a source, system and processes.
                items:
                  enum:
                  - system
                  - processes
                  - scheduling
                  - network
                  - disk
                  - apps
                  type: string
                maxItems: 16
                type: array
              dataSources:
                description: Further data sources. On its nodes, each replaces a preset's source of the
                  same name.
                items:
                  properties:
                    name:
                      description: A Perfetto data source, such as linux.sys_stats.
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
                                description: How the label must stand to the values.
                                enum:
                                - In
                                - NotIn
                                - Exists
                                - DoesNotExist
                                type: string
                              values:
                                description: For In and NotIn.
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
                      description: Records this source only on those of the session's nodes that match.
                    config:
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                      description: Its DataSourceConfig, as proto JSON. Without one, a source that a preset
                        has is configured as there.
                  required:
                  - name
                  type: object
                maxItems: 32
                type: array
              traceConfig:
                default: ''
                description: A whole TraceConfig in text format, as the Perfetto UI writes it.
                maxLength: 65536
                type: string
              bufferSize:
                default: 64Mi
                description: The host's buffer, for all nodes together. The buffers of traceConfig take
                  its place.
                maxLength: 32
                x-kubernetes-int-or-string: true
                x-kubernetes-validations:
                - message: must be a size such as 64Mi, 64M or 2Gi
                  rule: type(self) == int || self.matches('^([0-9]+(?:[.][0-9]+)?)(k|M|G|T|Ki|Mi|Gi|Ti)?$')
              maxSize:
                default: 2Gi
                description: The session ends when the trace file would grow past this.
                maxLength: 32
                x-kubernetes-int-or-string: true
                x-kubernetes-validations:
                - message: must be a size such as 64Mi, 64M or 2Gi
                  rule: type(self) == int || self.matches('^([0-9]+(?:[.][0-9]+)?)(k|M|G|T|Ki|Mi|Gi|Ti)?$')
              compression:
                default: Deflate
                description: Perfetto's tools open either.
                enum:
                - Deflate
                - None
                type: string
              triggers:
                description: What makes a Ring store a snapshot, or stop.
                items:
                  properties:
                    name:
                      description: Its name in the trace, in status and in the snapshot's URL. An app
                        fires it by this.
                      maxLength: 63
                      type: string
                      x-kubernetes-validations:
                      - message: must be letters, digits and -_.
                        rule: self.matches('^[A-Za-z0-9][-A-Za-z0-9_.]*$')
                    type:
                      default: App
                      description: 'What fires it: an app, snapshotRequests, a Kubernetes Event, or a
                        container''s end.'
                      enum:
                      - App
                      - Manual
                      - Event
                      - ContainerEnd
                      type: string
                    reasons:
                      description: The Event's reasons, or the container's. For a container, by default
                        OOMKilled and Error.
                      items:
                        maxLength: 128
                        pattern: ^[A-Za-z0-9_-]+$
                        type: string
                      maxItems: 8
                      type: array
                    action:
                      default: Snapshot
                      description: Store what the ring holds and go on, or finish the session.
                      enum:
                      - Snapshot
                      - Stop
                      type: string
                    delay:
                      default: 1s
                      description: How long to go on recording before that.
                      maxLength: 32
                      type: string
                      x-kubernetes-validations:
                      - message: must be a duration such as 30s, 1m30s or 2h
                        rule: self.matches('^(?:[0-9]+(?:[.][0-9]+)?(?:ms|s|m|h))+$')
                    cooldown:
                      default: 30s
                      description: For how long after it fires it is ignored.
                      maxLength: 32
                      type: string
                      x-kubernetes-validations:
                      - message: must be a duration such as 30s, 1m30s or 2h
                        rule: self.matches('^(?:[0-9]+(?:[.][0-9]+)?(?:ms|s|m|h))+$')
                    maxCount:
                      default: 3
                      description: How often it may fire.
                      maximum: 32
                      minimum: 1
                      type: integer
                  required:
                  - name
                  type: object
                  x-kubernetes-validations:
                  - message: an Event trigger needs reasons, and App and Manual triggers take none
                    rule: self.type == 'ContainerEnd' || (self.type == 'Event') == (has(self.reasons)
                      && size(self.reasons) > 0)
                maxItems: 8
                type: array
              snapshotRequests:
                default: 0
                description: Raise it to have a Ring store a snapshot now.
                minimum: 0
                type: integer
                x-kubernetes-validations:
                - message: it can only be raised
                  rule: self >= oldSelf
              stop:
                default: false
                description: Set it to finish now and upload what was recorded.
                type: boolean
                x-kubernetes-validations:
                - message: a stopped session cannot go on
                  rule: self || !oldSelf
              storage:
                properties:
                  store:
                    default: default
                    description: One of the stores that the chart's values name.
                    maxLength: 253
                    type: string
                    x-kubernetes-validations:
                    - message: must be lower-case letters, digits, '-' and '.'
                      rule: self.matches('^[a-z0-9](?:[-a-z0-9]*[a-z0-9])?(?:[.][a-z0-9](?:[-a-z0-9]*[a-z0-9])?)*$')
                  prefix:
                    default: ''
                    description: Objects go under [store's path]/NAMESPACE/[prefix/]NAME/UID/.
                    maxLength: 200
                    type: string
                    x-kubernetes-validations:
                    - message: must be a relative path whose parts are letters or digits, then also -_.=
                      rule: self.matches('^(?:[A-Za-z0-9_][-A-Za-z0-9_.=]*(?:/[A-Za-z0-9_][-A-Za-z0-9_.=]*)*/?)?$')
                type: object
                default: {}
                description: Where the trace goes.
              ttlAfterFinished:
                default: 168h
                description: How long after its end this resource is deleted. The trace is never deleted.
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
            description: What to record.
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
                description: Where the session stands.
              message:
                type: string
                description: What it is doing, or why it ended as it did.
              conditions:
                description: Recording, Complete, Failed and Degraded.
                items:
                  properties:
                    type:
                      description: Recording, Complete, Failed or Degraded.
                      type: string
                    status:
                      description: Whether it holds.
                      enum:
                      - 'True'
                      - 'False'
                      - Unknown
                      type: string
                    reason:
                      description: Why, as one word.
                      type: string
                    message:
                      description: Why, in full.
                      type: string
                    lastTransitionTime:
                      description: When status last changed.
                      format: date-time
                      type: string
                    observedGeneration:
                      type: integer
                      description: The generation of the spec that it speaks of.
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
                    description: How many nodes the target picked.
                    type: integer
                  recorded:
                    default: 0
                    description: On how many of them a data source ran.
                    type: integer
                  summary:
                    type: string
                    description: The two as recorded/selected.
                  problems:
                    description: The first 20 things that went wrong. report.json has them all.
                    items:
                      properties:
                        node:
                          type: string
                          description: The node concerned, unless it is the whole session.
                        reason:
                          description: The kind of problem, as one word.
                          type: string
                        message:
                          description: What happened.
                          type: string
                      required:
                      - reason
                      - message
                      type: object
                    type: array
                type: object
                description: How the nodes fared.
              artifacts:
                description: The trace and then any snapshots, oldest first, each once it is whole in
                  the store.
                items:
                  properties:
                    url:
                      description: Where the object is.
                      type: string
                    sizeBytes:
                      description: Its size.
                      format: int64
                      type: integer
                    sha256:
                      description: Its SHA-256, in hexadecimal.
                      type: string
                    partial:
                      type: boolean
                      description: True if the recording was cut short by a fault, such as the loss of
                        its host.
                    trigger:
                      type: string
                      description: For a snapshot, the trigger that caused it.
                    time:
                      format: date-time
                      type: string
                      description: For a snapshot, when that fired.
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
                      description: The trigger's.
                      type: string
                    fired:
                      default: 0
                      description: How often it has fired.
                      type: integer
                    ignored:
                      default: 0
                      description: How often it was ignored, in its cooldown or past its maxCount.
                      type: integer
                    lastTime:
                      format: date-time
                      type: string
                      description: When it last fired.
                    lastCause:
                      type: string
                      description: What fired it then.
                  required:
                  - name
                  type: object
                type: array
                description: Those that something has tried to fire.
              download:
                properties:
                  path:
                    description: Where the API server passes requests on to the operator.
                    type: string
                  key:
                    description: What the operator must be shown. Whoever has it can read the session's
                      traces.
                    type: string
                required:
                - path
                - key
                type: object
                description: For `kubectl fleettrace`, which needs no keys to the store.
              size:
                type: string
                description: The trace's size, for people.
              reportUrl:
                type: string
                description: Where report.json is.
              hostPod:
                type: string
                description: The pod that records the session, in the operator's namespace.
              startTime:
                format: date-time
                type: string
                description: When the nodes began to record.
              completionTime:
                format: date-time
                type: string
                description: When the session became Succeeded or Failed.
            type: object
            description: How it went.
            default: {}
        x-kubernetes-validations:
        - rule: 'oldSelf.status.phase == ''Pending'' || (has(self.spec.target) ? has(oldSelf.spec.target)
            && self.spec.target == oldSelf.spec.target : !has(oldSelf.spec.target))'
          message: spec.target cannot change once the session has started; only stop, snapshotRequests,
            ttlAfterFinished can
        - rule: 'oldSelf.status.phase == ''Pending'' || (has(self.spec.duration) ? has(oldSelf.spec.duration)
            && self.spec.duration == oldSelf.spec.duration : !has(oldSelf.spec.duration))'
          message: spec.duration cannot change once the session has started; only stop, snapshotRequests,
            ttlAfterFinished can
        - rule: 'oldSelf.status.phase == ''Pending'' || (has(self.spec.mode) ? has(oldSelf.spec.mode)
            && self.spec.mode == oldSelf.spec.mode : !has(oldSelf.spec.mode))'
          message: spec.mode cannot change once the session has started; only stop, snapshotRequests,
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
        - rule: 'oldSelf.status.phase == ''Pending'' || (has(self.spec.storage) ? has(oldSelf.spec.storage)
            && self.spec.storage == oldSelf.spec.storage : !has(oldSelf.spec.storage))'
          message: spec.storage cannot change once the session has started; only stop, snapshotRequests,
            ttlAfterFinished can
