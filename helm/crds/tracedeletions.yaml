# Made from lib/fleettrace/api by `make generate`.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: tracedeletions.fleettrace.dev
spec:
  group: fleettrace.dev
  scope: Namespaced
  names:
    kind: TraceDeletion
    listKind: TraceDeletionList
    plural: tracedeletions
    singular: tracedeletion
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
        description: Deletes one of the traces that are stored for its namespace.
        properties:
          apiVersion:
            type: string
          kind:
            type: string
          metadata:
            type: object
          spec:
            properties:
              trace:
                description: The id of the trace to delete, with its report, its summary and all answers
                  about it.
                maxLength: 320
                type: string
                x-kubernetes-validations:
                - message: must be an id such as slow@9f86d081884c
                  rule: self.matches('^(?:[a-z0-9](?:[-a-z0-9]*[a-z0-9])?(?:[.][a-z0-9](?:[-a-z0-9]*[a-z0-9])?)*)?@[0-9a-f]{12,64}$')
            required:
            - trace
            type: object
            description: What is wanted.
            x-kubernetes-validations:
            - rule: self == oldSelf
              message: the spec cannot change; make another TraceDeletion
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
            type: object
            description: The progress and the result.
            default: {}
        required:
        - spec
