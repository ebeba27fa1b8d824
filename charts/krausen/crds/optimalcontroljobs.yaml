# Made by `make crds` from the models in krausen_operator.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: optimalcontroljobs.krausen.dev
spec:
  group: krausen.dev
  names:
    categories:
    - krausen
    kind: OptimalControlJob
    plural: optimalcontroljobs
    shortNames:
    - ocj
    singular: optimalcontroljob
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.phase
      name: Phase
      type: string
    - jsonPath: .status.reason
      name: Reason
      type: string
    - jsonPath: .status.progress.iteration
      name: Iteration
      type: integer
    - jsonPath: .status.objective
      name: Objective
      type: number
    - jsonPath: .status.conditions[?(@.type=="EditIgnored")].status
      name: Edit ignored
      priority: 1
      type: string
    - jsonPath: .spec.pool
      name: Pool
      priority: 1
      type: string
    - jsonPath: .status.result.configMap
      name: Result
      priority: 1
      type: string
    - jsonPath: .status.jobId
      name: Job
      priority: 1
      type: string
    - jsonPath: .status.message
      name: Message
      priority: 1
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: One optimal control problem, solved once.
        properties:
          apiVersion:
            type: string
          kind:
            type: string
          metadata:
            type: object
          spec:
            description: What is asked for.
            properties:
              activeDeadlineSeconds:
                description: The job fails if it has not finished this long after status.startTime. Waiting counts.
                maximum: 2147483647
                minimum: 1
                type: integer
              options:
                description: How to solve. These are the options of `krausen solve`.
                properties:
                  algorithm:
                    description: One of newton, ipopt, lagrangian, shooting, objective-coordination, prediction-coordination. The default is newton.
                    type: string
                  maxIterations:
                    description: Give up a start after this many iterations.
                    maximum: 2147483647
                    minimum: 1
                    type: integer
                  method:
                    description: The integration method, in place of the file's. One of euler, rk4, radau, auto.
                    type: string
                  replay:
                    description: Check the answer with an adaptive integrator. The default is true.
                    type: boolean
                  seed:
                    description: The seed of all that is drawn at random. The default is 0.
                    maximum: 2147483647
                    minimum: 0
                    type: integer
                  slices:
                    description: Cut the horizon into this many slices. By default the coordinator chooses.
                    maximum: 2147483647
                    minimum: 1
                    type: integer
                  starts:
                    description: How many first guesses to try. By default the search chooses.
                    maximum: 2147483647
                    minimum: 1
                    type: integer
                  steps:
                    description: The number of steps, in place of the file's.
                    maximum: 2147483647
                    minimum: 1
                    type: integer
                  substeps:
                    description: Integration steps in a step, in place of the file's.
                    maximum: 2147483647
                    minimum: 1
                    type: integer
                  subsystems:
                    description: The states of each subsystem, for coordination.
                    items:
                      items:
                        type: string
                      type: array
                    type: array
                type: object
              parameters:
                description: Values that replace the problem's, each written NAME=VALUE, such as n=0.52.
                items:
                  pattern: ^[^=]+=.+$
                  type: string
                type: array
              pool:
                description: Only solvers of this SolverPool, in the operator's namespace, may run it. By default any may.
                maxLength: 253
                pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                type: string
              priority:
                description: Of the namespace's queued jobs, those with a higher one start first. The default is 0.
                maximum: 1000
                minimum: -1000
                type: integer
              problem:
                description: 'The problem file: exactly one of text, configMapKeyRef and example.'
                maxProperties: 1
                minProperties: 1
                properties:
                  configMapKeyRef:
                    description: A key of a ConfigMap, which is read when the job is submitted.
                    properties:
                      key:
                        description: The key that holds the file.
                        maxLength: 253
                        minLength: 1
                        type: string
                      name:
                        description: A ConfigMap in the job's namespace. The job waits until it exists.
                        maxLength: 253
                        pattern: ^[a-z0-9]([-.a-z0-9]*[a-z0-9])?$
                        type: string
                    required:
                    - name
                    - key
                    type: object
                  example:
                    description: The name of a shipped example, as `krausen examples` lists them.
                    type: string
                  text:
                    description: 'The problem file itself, as a block after `text: |`.'
                    type: string
                type: object
              suspend:
                default: false
                description: Holds the job back. If it has been submitted, its work is cancelled, and starts afresh when it is resumed.
                type: boolean
              ttlSecondsAfterFinished:
                description: The job is deleted this long after it has finished. By default it is kept.
                maximum: 2147483647
                minimum: 0
                type: integer
            required:
            - problem
            type: object
          status:
            default:
              message: No operator has seen this yet. If that lasts, it is not running or does not serve this namespace.
              phase: Pending
              reason: AwaitingOperator
            description: What the operator has seen.
            properties:
              completionTime:
                description: When the job finished, well or badly.
                format: date-time
                type: string
              conditions:
                description: Submitted, Suspended, Complete, Failed, Finished (either of those two) and EditIgnored.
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
              interruptions:
                description: How often the job was suspended after it had been submitted.
                type: integer
              jobId:
                description: The coordinator's id for the job.
                type: string
              message:
                description: Why it is in that phase, for a person.
                type: string
              objective:
                description: The objective of the result, in the problem's sign and units.
                type: number
              observedGeneration:
                description: The generation of the spec that this status describes.
                type: integer
              phase:
                description: Where the job is in its life. Complete means that an optimum was found.
                enum:
                - Pending
                - Suspended
                - Queued
                - Running
                - Complete
                - Failed
                type: string
              progress:
                description: A recent iteration. It is updated every few seconds.
                properties:
                  dualResidual:
                    description: How far it is from stationary, scaled.
                    type: number
                  iteration:
                    description: Its number within that start.
                    type: integer
                  objective:
                    description: The objective so far, in the problem's sign and units. In a fit, the sum of the losses.
                    type: number
                  primalResidual:
                    description: How far it is from meeting the model and the constraints, scaled.
                    type: number
                  start:
                    description: Which starting guess it belongs to.
                    type: integer
                required:
                - start
                - iteration
                type: object
              reason:
                description: Why it is in that phase, as one word.
                type: string
              result:
                description: Where the result is. `krausen jobs fetch KIND/NAME` gets all of it.
                properties:
                  accessKey:
                    description: What `krausen jobs fetch` shows the operator, as proof that its user may read this job.
                    type: string
                  configMap:
                    description: The ConfigMap with summary.json, and with the other files where they fit.
                    type: string
                  operatorNamespace:
                    description: Where the operator runs, which hands out what the ConfigMap does not hold.
                    type: string
                required:
                - operatorNamespace
                - accessKey
                type: object
              startTime:
                description: When the operator first saw the job unsuspended.
                format: date-time
                type: string
              submission:
                description: What was submitted. It is written first, so that the job is never submitted twice.
                properties:
                  specDigest:
                    description: A digest of the problem, parameters, options and deadline in the spec at that time.
                    type: string
                  textDigest:
                    description: A digest of the problem file, and of any data.
                    type: string
                  time:
                    description: When the operator set out to submit the job.
                    format: date-time
                    type: string
                required:
                - time
                - specDigest
                - textDigest
                type: object
              tasks:
                description: 'Of a study: the tasks that are done and those known so far, as in 3/40. It is updated every few seconds.'
                type: string
            type: object
        required:
        - spec
        type: object
    served: true
    storage: true
    subresources:
      status: {}
