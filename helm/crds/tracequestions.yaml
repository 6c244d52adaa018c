# Made from lib/fleettrace/api by `make generate`.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: tracequestions.fleettrace.dev
spec:
  group: fleettrace.dev
  scope: Namespaced
  names:
    kind: TraceQuestion
    listKind: TraceQuestionList
    plural: tracequestions
    singular: tracequestion
  versions:
  - name: v1alpha1
    served: true
    storage: true
    subresources:
      status: {}
    additionalPrinterColumns:
    - name: Trace
      type: string
      jsonPath: .spec.trace
    - name: Phase
      type: string
      jsonPath: .status.phase
    - name: Age
      type: date
      jsonPath: .metadata.creationTimestamp
    - name: Message
      type: string
      jsonPath: .status.message
    schema:
      openAPIV3Schema:
        type: object
        description: Lists the traces that are stored for its namespace, or asks about one of them.
        properties:
          apiVersion:
            type: string
          kind:
            type: string
          metadata:
            type: object
          spec:
            properties:
              ask:
                enum:
                - List
                - Files
                - Summary
                - Excerpt
                - Profile
                - Tables
                - Limits
                type: string
                description: 'What is wanted. List gives the namespace''s stored traces, and Files gives
                  one as it is stored. Limits gives the namespace''s scope and limits. The others are
                  made from a trace: its summary.json, an excerpt, its CPU samples as a pprof file, or
                  its tables as Parquet files.'
              trace:
                maxLength: 320
                type: string
                x-kubernetes-validations:
                - message: must be an id such as slow@9f86d081884c
                  rule: self.matches('^(?:[a-z0-9](?:[-a-z0-9]*[a-z0-9])?(?:[.][a-z0-9](?:[-a-z0-9]*[a-z0-9])?)*)?@[0-9a-f]{12,64}$')
                description: The id of the trace. Every question but List and Limits needs it.
              session:
                maxLength: 253
                type: string
                x-kubernetes-validations:
                - message: must be lower-case letters, digits, '-' and '.'
                  rule: self.matches('^[a-z0-9](?:[-a-z0-9]*[a-z0-9])?(?:[.][a-z0-9](?:[-a-z0-9]*[a-z0-9])?)*$')
                description: For List, it lists only the traces of the sessions that have or had this
                  name.
              after:
                maxLength: 400
                type: string
                description: For List, the status.next of the question before, to get the next page.
              request:
                maxLength: 32
                type: string
                x-kubernetes-validations:
                - message: must be 32 hexadecimal digits
                  rule: self.matches('^[0-9a-f]{32}$')
                description: For Summary, the OpenTelemetry trace id of a request to explain.
              nodes:
                items:
                  maxLength: 512
                  type: string
                maxItems: 1000
                type: array
                description: For Summary and Excerpt, the nodes to keep. Without nodes and pods, all are
                  kept.
              pods:
                items:
                  maxLength: 512
                  type: string
                maxItems: 1000
                type: array
                description: For Summary and Excerpt, the pods whose nodes to keep, each as NAME or NAMESPACE/NAME.
              start:
                maxLength: 64
                type: string
                description: 'For Summary and Excerpt, from when to keep: a time such as 1m30s, or a date
                  and time.'
              end:
                maxLength: 64
                type: string
                description: For Summary and Excerpt, until when to keep, in the same form.
            required:
            - ask
            type: object
            description: What is wanted.
            x-kubernetes-validations:
            - rule: self == oldSelf
              message: the spec cannot change; make another TraceQuestion
          status:
            properties:
              phase:
                enum:
                - Pending
                - Running
                - Succeeded
                - Failed
                type: string
                default: Pending
                description: The stage that the work has reached.
              message:
                type: string
                description: What is being done or waited for or, at the end, why it failed.
              timeoutSeconds:
                type: integer
                description: While it is unfinished, within how long it will finish if an operator runs.
              reason:
                type: string
                description: Why it failed, as one word, such as NotFound.
              trace:
                properties:
                  id:
                    description: What every command takes in place of a session's name.
                    type: string
                  session:
                    description: The name of the session that recorded it.
                    type: string
                  sessionUid:
                    description: The uid of that session.
                    type: string
                  sessionExists:
                    default: false
                    description: Whether that session is still in the cluster.
                    type: boolean
                  store:
                    description: The name of the store that has it.
                    type: string
                  trigger:
                    type: string
                    description: For a snapshot, the name of its trigger, or _handover for the ring of
                      a replaced host.
                  snapshot:
                    type: integer
                    description: For a snapshot, its number, if that is known.
                  time:
                    description: When a snapshot's trigger fired, or else when the recording ended.
                    format: date-time
                    type: string
                  nodes:
                    description: How many nodes it has.
                    type: integer
                  hosts:
                    default: 1
                    description: How many hosts its session had. Each has stored one of its files, unless
                      it failed.
                    type: integer
                  sizeBytes:
                    description: The size of its files together, in bytes.
                    format: int64
                    type: integer
                  partial:
                    type: boolean
                    description: True if a fault cut the recording short.
                required:
                - id
                - session
                - sessionUid
                - store
                - time
                - nodes
                - sizeBytes
                type: object
                description: The trace that spec.trace names.
              completionTime:
                format: date-time
                type: string
                description: When it became Succeeded or Failed. The resource is deleted two hours later.
              percent:
                type: integer
                description: How much of the present step is done.
              artifacts:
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
                description: The files that answer the question.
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
                description: How to fetch those files through the operator.
              traces:
                items:
                  properties:
                    id:
                      description: What every command takes in place of a session's name.
                      type: string
                    session:
                      description: The name of the session that recorded it.
                      type: string
                    sessionUid:
                      description: The uid of that session.
                      type: string
                    sessionExists:
                      default: false
                      description: Whether that session is still in the cluster.
                      type: boolean
                    store:
                      description: The name of the store that has it.
                      type: string
                    trigger:
                      type: string
                      description: For a snapshot, the name of its trigger, or _handover for the ring
                        of a replaced host.
                    snapshot:
                      type: integer
                      description: For a snapshot, its number, if that is known.
                    time:
                      description: When a snapshot's trigger fired, or else when the recording ended.
                      format: date-time
                      type: string
                    nodes:
                      description: How many nodes it has.
                      type: integer
                    hosts:
                      default: 1
                      description: How many hosts its session had. Each has stored one of its files, unless
                        it failed.
                      type: integer
                    sizeBytes:
                      description: The size of its files together, in bytes.
                      format: int64
                      type: integer
                    partial:
                      type: boolean
                      description: True if a fault cut the recording short.
                  required:
                  - id
                  - session
                  - sessionUid
                  - store
                  - time
                  - nodes
                  - sizeBytes
                  type: object
                type: array
                description: For List, the next 500 traces at most, with the oldest first.
              next:
                type: string
                description: For List, what spec.after needs to get the traces after these. It is unset
                  at the end.
              limits:
                description: For Limits, what the namespace may do. A limit that is unset does not apply.
                properties:
                  maxConcurrentSessions:
                    type: integer
                    description: How many of its sessions may start or record at once.
                  maxConcurrentAnswers:
                    type: integer
                    description: How many pods may answer its questions at once.
                  maxDuration:
                    maxLength: 32
                    type: string
                    x-kubernetes-validations:
                    - message: must be a duration such as 30s, 1m30s or 2h
                      rule: self.matches('^(?:[0-9]+(?:[.][0-9]+)?(?:ms|s|m|h))+$')
                    description: For how long a session without triggers or keep may record.
                  maxFlightRecording:
                    type: string
                    description: 'For how long a session with triggers or keep may record: a duration,
                      or unlimited.'
                  maxHosts:
                    type: integer
                    description: How many host pods one session may have.
                  maxFollowedNodes:
                    type: integer
                    description: How many nodes followCalls may add to a session.
                  maxBufferSize:
                    maxLength: 32
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: must be a size such as 64Mi, 64M or 2Gi
                      rule: type(self) == int || self.matches('^([0-9]+(?:[.][0-9]+)?)(k|M|G|T|Ki|Mi|Gi|Ti)?$')
                    description: The most bufferSize, summed over a session's hosts.
                  maxSize:
                    maxLength: 32
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: must be a size such as 64Mi, 64M or 2Gi
                      rule: type(self) == int || self.matches('^([0-9]+(?:[.][0-9]+)?)(k|M|G|T|Ki|Mi|Gi|Ti)?$')
                    description: The most maxSize, summed over a session's hosts.
                  maxStoredSize:
                    maxLength: 32
                    x-kubernetes-int-or-string: true
                    x-kubernetes-validations:
                    - message: must be a size such as 64Mi, 64M or 2Gi
                      rule: type(self) == int || self.matches('^([0-9]+(?:[.][0-9]+)?)(k|M|G|T|Ki|Mi|Gi|Ti)?$')
                    description: How much its traces, and all that is made from them, may take in each
                      store.
                  presets:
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
                    type: array
                    description: The presets that it may record, by name or in any other form. If unset,
                      it may record all.
                  dataSources:
                    items:
                      type: string
                    type: array
                    description: The data sources that it may record. If unset, it may record all.
                  stores:
                    items:
                      type: string
                    type: array
                    description: The stores that it may use.
                  webhooks:
                    items:
                      type: string
                    type: array
                    description: The webhooks that it may notify.
                  scope:
                    description: The widest scope that its sessions may have, which is also their default.
                    enum:
                    - Cluster
                    - Namespace
                    type: string
                  storedBytes:
                    additionalProperties:
                      type: integer
                    description: With maxStoredSize, how many bytes it has in each of its stores that
                      answers.
                    type: object
                required:
                - scope
                type: object
              warnings:
                items:
                  type: string
                type: array
                description: What could not be searched, such as a store that does not answer.
              image:
                type: string
                description: The image that makes answers. It can analyse a file on a laptop too.
            type: object
            description: The progress and the result.
            default: {}
        required:
        - spec
