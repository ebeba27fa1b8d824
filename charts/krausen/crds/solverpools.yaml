# Made by `make crds` from the models in krausen_operator.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: solverpools.krausen.dev
spec:
  group: krausen.dev
  names:
    categories:
    - krausen
    kind: SolverPool
    plural: solverpools
    shortNames:
    - spool
    singular: solverpool
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .spec.minReplicas
      name: Min
      type: integer
    - jsonPath: .spec.maxReplicas
      name: Max
      type: integer
    - jsonPath: .status.desiredReplicas
      name: Desired
      type: integer
    - jsonPath: .status.readyReplicas
      name: Ready
      type: integer
    - jsonPath: .status.conditions[?(@.type=="Ready")].reason
      name: Reason
      type: string
    - jsonPath: .status.conditions[?(@.type=="Ready")].message
      name: Message
      priority: 1
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: Solvers of one size and placement, as many as the coordinator's jobs can use.
        properties:
          apiVersion:
            type: string
          kind:
            type: string
          metadata:
            properties:
              name:
                maxLength: 63
                type: string
            type: object
          spec:
            description: What is asked for.
            properties:
              cooldownSeconds:
                default: 300
                description: How long demand must have been lower before solvers are removed.
                maximum: 2147483647
                minimum: 0
                type: integer
              maxReplicas:
                description: The most solvers. It is at least minReplicas.
                maximum: 2147483647
                minimum: 0
                type: integer
              minReplicas:
                default: 0
                description: The solvers that are kept even when there is no work.
                maximum: 2147483647
                minimum: 0
                type: integer
              placement:
                description: Where the solvers may run.
                properties:
                  affinity:
                    description: As in a Pod.
                    type: object
                    x-kubernetes-preserve-unknown-fields: true
                  nodeSelector:
                    additionalProperties:
                      type: string
                    description: As in a Pod.
                    type: object
                  priorityClassName:
                    description: As in a Pod.
                    type: string
                  tolerations:
                    description: As in a Pod.
                    items:
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                    type: array
                  topologySpreadConstraints:
                    description: As in a Pod.
                    items:
                      type: object
                      x-kubernetes-preserve-unknown-fields: true
                    type: array
                type: object
              resources:
                description: The resources of each solver's container.
                properties:
                  limits:
                    additionalProperties:
                      x-kubernetes-int-or-string: true
                    description: The most that each solver may use.
                    type: object
                  requests:
                    additionalProperties:
                      x-kubernetes-int-or-string: true
                    description: What each solver is sure to get.
                    type: object
                type: object
            required:
            - maxReplicas
            type: object
            x-kubernetes-validations:
            - message: minReplicas must not be above maxReplicas
              rule: self.minReplicas <= self.maxReplicas
          status:
            default:
              conditions:
              - lastTransitionTime: '1970-01-01T00:00:00Z'
                message: No operator has seen this yet. If that lasts, it is not running or does not serve this namespace.
                observedGeneration: 0
                reason: AwaitingOperator
                status: 'False'
                type: Ready
            description: What the operator has seen.
            properties:
              conditions:
                description: 'Ready: the pool follows the demand, and has the solvers that it asks for.'
                items:
                  properties:
                    lastTransitionTime:
                      description: When the status last changed.
                      format: date-time
                      type: string
                    message:
                      description: Why, for a person.
                      type: string
                    observedGeneration:
                      description: The generation of the spec that it describes.
                      type: integer
                    reason:
                      description: Why, as one word for programs.
                      type: string
                    status:
                      description: Whether it holds.
                      enum:
                      - 'True'
                      - 'False'
                      - Unknown
                      type: string
                    type:
                      description: What the condition is about.
                      type: string
                  required:
                  - type
                  - status
                  - reason
                  - lastTransitionTime
                  - observedGeneration
                  type: object
                type: array
                x-kubernetes-list-map-keys:
                - type
                x-kubernetes-list-type: map
              desiredReplicas:
                default: 0
                description: The solvers that the pool asks for.
                type: integer
              observedGeneration:
                description: The generation of the spec that this status describes.
                type: integer
              readyReplicas:
                default: 0
                description: The solvers that are connected to the coordinator.
                type: integer
              replicas:
                default: 0
                description: The solvers that exist.
                type: integer
            type: object
        required:
        - spec
        type: object
    served: true
    storage: true
    subresources:
      status: {}
