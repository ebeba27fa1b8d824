# Made by `make crds` from the models in krausen_operator.
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  name: fitjobs.krausen.dev
spec:
  group: krausen.dev
  names:
    categories:
    - krausen
    kind: FitJob
    plural: fitjobs
    shortNames:
    - fit
    singular: fitjob
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.phase
      name: Phase
      type: string
    - jsonPath: .status.reason
      name: Reason
      type: string
    - jsonPath: .status.verdict
      name: Verdict
      type: string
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
        description: One fit of a model's parameters to measured runs.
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
                description: How to fit. These are the options of `krausen fit`.
                properties:
                  columns:
                    description: The column of a name or an expression. Each is written NAME=HEADER.
                    items:
                      pattern: ^[^=]+=.*$
                      type: string
                    type: array
                  controls:
                    description: 'A control without a column: 0,0.5@2. Each is written NAME=VALUE. That one is 0.5 from time 2 on. Quote an entry that has a comma.'
                    items:
                      pattern: ^[^=]+=.*$
                      type: string
                    type: array
                  correlatedErrors:
                    description: Allow for correlated errors in signals far denser than the others. The default is true.
                    type: boolean
                  estimate:
                    description: 'Parameters to estimate. Default: those with bounds. A state stands for its initial value. Quote n and y.'
                    items:
                      type: string
                    type: array
                  events:
                    description: When a bolus or a sample happened. Each is written NAME=T1,T2. Quote an entry that has a comma.
                    items:
                      pattern: ^[^=]+=.*$
                      type: string
                    type: array
                  every:
                    description: Thin a signal to one sample in each interval. Each is written NAME=TIME.
                    items:
                      pattern: ^[^=]+=.*$
                      type: string
                    type: array
                  exclude:
                    description: Leave out a stretch of a measurement. Each is written RUN:NAME@FROM..TO. The run and either end may be left out.
                    items:
                      type: string
                    type: array
                  initial:
                    description: 'An initial value: a number, first, estimate or problem. Each is written STATE=VALUE.'
                    items:
                      pattern: ^[^=]+=.*$
                      type: string
                    type: array
                  loss:
                    description: Huber and Cauchy losses resist outliers. One of squares, huber, cauchy. The default is squares.
                    type: string
                  maxIterations:
                    description: Give up a start after this many iterations.
                    maximum: 2147483647
                    minimum: 1
                    type: integer
                  perRun:
                    description: Parameters to estimate for each run on its own. Quote n and y.
                    items:
                      type: string
                    type: array
                  profile:
                    description: Find each parameter's profile-likelihood interval. The default is false.
                    type: boolean
                  runsBy:
                    description: Split a table into a run for each value in this column.
                    type: string
                  scenarios:
                    description: Add this many draws from the uncertainty to the fitted file. The default is 0.
                    maximum: 2147483647
                    minimum: 0
                    type: integer
                  seed:
                    description: The seed of all that is drawn at random. The default is 0.
                    maximum: 2147483647
                    minimum: 0
                    type: integer
                  sigma:
                    description: 'The standard deviation of a measurement: 0.5, 5%, 5%+0.1, or the header of a column. Each is written NAME=SD. By default it is estimated.'
                    items:
                      pattern: ^[^=]+=.*$
                      type: string
                    type: array
                  starts:
                    description: How many first guesses to try. The default is 8.
                    maximum: 2147483647
                    minimum: 1
                    type: integer
                type: object
              parameters:
                description: Fixed values, each written NAME=VALUE or RUN:NAME=VALUE. For a name in options.estimate, the first guess.
                items:
                  pattern: ^[^=]+=.*$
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
              reading:
                description: How to read the files. These are the options of `krausen data`.
                properties:
                  censored:
                    description: 'What a cell such as <0.1 counts as. Default: missing. One of missing, limit, half, zero.'
                    type: string
                  clock:
                    description: Whether 10:30 without a date is a time since the start or a time of day. One of elapsed, daily.
                    type: string
                  dateOrder:
                    description: How to read a date such as 01/02/2024. One of dmy, mdy, ymd.
                    type: string
                  decimal:
                    description: The decimal mark, where a number such as 1,234 leaves it open. One of point, comma.
                    type: string
                  encoding:
                    description: The code page of text that is not Unicode, such as cp1251.
                    type: string
                  headerLine:
                    description: The line that holds the names of the columns.
                    maximum: 2147483647
                    minimum: 1
                    type: integer
                  missing:
                    description: One more way to write a missing value, such as -999. Quote a number.
                    items:
                      type: string
                    type: array
                  names:
                    description: The names of the columns, in a file without a header. An empty one skips its column.
                    type: string
                  separator:
                    description: 'What separates the columns: a character, tab or space.'
                    type: string
                  sheet:
                    description: Read only this sheet of a workbook.
                    items:
                      type: string
                    type: array
                  start:
                    description: "When the run's time is 0: a date such as '2024-03-01 10:06', or a time such as 14. Quote a number."
                    type: string
                  timeColumn:
                    description: The column that holds the time, in one of the files.
                    items:
                      type: string
                    type: array
                  timeUnit:
                    description: The unit of elapsed times whose header gives none. One of s, min, h, d. The default is the problem's.
                    type: string
                  timeZone:
                    description: The zone of dates that give none, such as Europe/Berlin.
                    type: string
                  where:
                    description: Read only the rows with this value, such as those of one reactor. Each is written HEADER=VALUE.
                    items:
                      pattern: ^[^=]+=.*$
                      type: string
                    type: array
                type: object
              runTable:
                description: 'A table with a row for each run: its initial values, parameters and start. A workbook must have one sheet.'
                maxProperties: 1
                minProperties: 1
                properties:
                  base64:
                    description: The bytes of a workbook, or of text that is not UTF-8.
                    format: byte
                    type: string
                  configMapKeyRef:
                    description: A key of a ConfigMap, in its data or its binaryData, which is read when the job is submitted.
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
                    description: The name of shipped measurements, such as wort-propagation.csv.
                    type: string
                  text:
                    description: 'A table itself, as a block after `text: |`.'
                    type: string
                type: object
              runs:
                description: The experiments. They share the parameters. With options.runsBy, an entry may hold several.
                items:
                  properties:
                    files:
                      description: They are aligned by their clocks. Each is exactly one of text, base64, configMapKeyRef and example.
                      items:
                        maxProperties: 1
                        minProperties: 1
                        properties:
                          base64:
                            description: The bytes of a workbook, or of text that is not UTF-8.
                            format: byte
                            type: string
                          configMapKeyRef:
                            description: A key of a ConfigMap, in its data or its binaryData, which is read when the job is submitted.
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
                            description: The name of shipped measurements, such as wort-propagation.csv.
                            type: string
                          text:
                            description: 'A table itself, as a block after `text: |`.'
                            type: string
                        type: object
                      maxItems: 50
                      minItems: 1
                      type: array
                    name:
                      description: What RUN:NAME in an option calls it. By default its sheet, its first file's key, or run1, run2 and so on.
                      maxLength: 63
                      pattern: ^[^:=]+$
                      type: string
                    reading:
                      description: Options for this run's files, which take the place of the same ones in spec.reading.
                      properties:
                        censored:
                          description: 'What a cell such as <0.1 counts as. Default: missing. One of missing, limit, half, zero.'
                          type: string
                        clock:
                          description: Whether 10:30 without a date is a time since the start or a time of day. One of elapsed, daily.
                          type: string
                        dateOrder:
                          description: How to read a date such as 01/02/2024. One of dmy, mdy, ymd.
                          type: string
                        decimal:
                          description: The decimal mark, where a number such as 1,234 leaves it open. One of point, comma.
                          type: string
                        encoding:
                          description: The code page of text that is not Unicode, such as cp1251.
                          type: string
                        headerLine:
                          description: The line that holds the names of the columns.
                          maximum: 2147483647
                          minimum: 1
                          type: integer
                        missing:
                          description: One more way to write a missing value, such as -999. Quote a number.
                          items:
                            type: string
                          type: array
                        names:
                          description: The names of the columns, in a file without a header. An empty one skips its column.
                          type: string
                        separator:
                          description: 'What separates the columns: a character, tab or space.'
                          type: string
                        sheet:
                          description: Read only this sheet of a workbook.
                          items:
                            type: string
                          type: array
                        start:
                          description: "When the run's time is 0: a date such as '2024-03-01 10:06', or a time such as 14. Quote a number."
                          type: string
                        timeColumn:
                          description: The column that holds the time, in one of the files.
                          items:
                            type: string
                          type: array
                        timeUnit:
                          description: The unit of elapsed times whose header gives none. One of s, min, h, d. The default is the problem's.
                          type: string
                        timeZone:
                          description: The zone of dates that give none, such as Europe/Berlin.
                          type: string
                        where:
                          description: Read only the rows with this value, such as those of one reactor. Each is written HEADER=VALUE.
                          items:
                            pattern: ^[^=]+=.*$
                            type: string
                          type: array
                      type: object
                    validation:
                      description: The run is predicted, and has no say in the parameters.
                      type: boolean
                  required:
                  - files
                  type: object
                maxItems: 500
                minItems: 1
                type: array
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
            - runs
            type: object
            x-kubernetes-validations:
            - message: at least one run must not be for validation
              rule: self.runs.exists(run, !has(run.validation) || !run.validation)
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
              notes:
                description: How the data were read, and what was decided by default. 10 at most.
                items:
                  type: string
                type: array
              objective:
                description: The sum of the losses. Where the fit sets the sigmas, plus twice their logarithms.
                type: number
              observedGeneration:
                description: The generation of the spec that this status describes.
                type: integer
              parameters:
                additionalProperties:
                  properties:
                    interval:
                      description: The two ends of its 95 % interval.
                      items:
                        type: number
                      type: array
                    onBound:
                      description: The bound that it is on, if any.
                      enum:
                      - min
                      - max
                      type: string
                    profileHigh:
                      description: The upper end.
                      type: number
                    profileLow:
                      description: With options.profile, the lower end of its profile-likelihood interval, unless the data leave that open.
                      type: number
                    stdError:
                      description: Its standard error. What the data do not determine has none.
                      type: number
                    unit:
                      description: The problem's.
                      type: string
                    value:
                      description: The estimate.
                      type: number
                  required:
                  - value
                  type: object
                description: The estimates by name, and a run's own as RUN:NAME, 100 at most. A fit that did not converge has none.
                type: object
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
              rms:
                additionalProperties:
                  type: number
                description: The root mean square error of each measurement, in its own unit.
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
              verdict:
                description: 'Whether the model follows the data: good, poor, sigmas_too_large or untested.'
                type: string
              warnings:
                description: What is doubtful, such as parameters that the data cannot tell apart. 10 at most.
                items:
                  type: string
                type: array
            type: object
        required:
        - spec
        type: object
    served: true
    storage: true
    subresources:
      status: {}
