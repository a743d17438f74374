# Generated from the chart by `make generated`. Do not edit.
apiVersion: v1
kind: Namespace
metadata:
  name: datakit-system
  labels:
    pod-security.kubernetes.io/enforce: restricted
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: datakit-operator
  namespace: "datakit-system"
  labels:
    app.kubernetes.io/name: datakit-operator
    app.kubernetes.io/instance: "datakit-operator"
    app.kubernetes.io/version: "0.1.0"
spec:
  maxUnavailable: 1
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels:
      app.kubernetes.io/name: datakit-operator
      app.kubernetes.io/instance: "datakit-operator"

---
apiVersion: v1
kind: ServiceAccount
metadata:
  name: datakit-operator
  namespace: "datakit-system"
  labels:
    app.kubernetes.io/name: datakit-operator
    app.kubernetes.io/instance: "datakit-operator"
    app.kubernetes.io/version: "0.1.0"
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    argocd.argoproj.io/sync-options: Delete=false
  name: connectors.datakit.infoblox.dev
spec:
  group: datakit.infoblox.dev
  names:
    categories:
    - datakit
    kind: Connector
    plural: connectors
    shortNames:
    - dkc
    singular: connector
  scope: Cluster
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.provider
      name: Provider
      type: string
    - jsonPath: .spec.version
      name: Version
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    - jsonPath: .status.conditions[?(@.type=="Ready")].message
      name: Status
      type: string
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: 'One version of a storage technology: its plugin images, tools
          and connection fields.'
        properties:
          spec:
            description: 'One version of a storage technology: its plugin images,
              tools and connection fields.'
            properties:
              capabilities:
                description: Whether data can be read (source), written (destination),
                  or both.
                items:
                  description: Which end of a sync something is.
                  enum:
                  - source
                  - destination
                  type: string
                minItems: 1
                type: array
              connectionSchema:
                additionalProperties:
                  description: One setting that the Stores of a Connector have.
                  properties:
                    default:
                      description: The value used when a Store gives none.
                      type: string
                    description:
                      description: An explanation, for people.
                      type: string
                    field:
                      description: The key in a Store's `connection`.
                      minLength: 1
                      type: string
                    optional:
                      description: A Store may leave the field out.
                      type: boolean
                    secret:
                      description: The value may come from the Store's `secrets` instead.
                      type: boolean
                  required:
                  - field
                  type: object
                description: The connection fields that a Store must or may give,
                  by logical name.
                type: object
              description:
                description: What this is, for people.
                type: string
              owner:
                description: Who to ask about it.
                type: string
              plugin:
                description: CloudQuery plugin images, for the cloudquery runtime.
                  For the types postgres, s3, gcs, azblob and file, a role with no
                  image uses the built-in connector.
                properties:
                  destination:
                    description: The image of the destination plugin.
                    type: string
                  destinationArgs:
                    description: Arguments for the destination image; see `sourceArgs`.
                    items:
                      type: string
                    type: array
                  source:
                    description: The image of the source plugin.
                    type: string
                  sourceArgs:
                    description: Arguments for the source image, in place of `serve`.
                      `--address 127.0.0.1:PORT` is added, unless an argument holds
                      `${ADDRESS}`.
                    items:
                      type: string
                    type: array
                type: object
              protocol:
                description: The wire protocol, such as postgresql.
                type: string
              provider:
                description: The name that a Store's `connector` refers to. Defaults
                  to `type`.
                type: string
              tools:
                description: Actions for `kubectl dk tool`.
                items:
                  description: Something that `kubectl dk tool` can do with a Store.
                  properties:
                    command:
                      description: A Go template for the shell command of an exec
                        tool.
                      type: string
                    default:
                      description: Use this tool when none is named.
                      type: boolean
                    description:
                      description: A summary, for people.
                      type: string
                    format:
                      description: Where a config tool's output goes.
                      enum:
                      - text
                      - file
                      - env
                      type: string
                    mode:
                      description: How a config tool writes its file.
                      enum:
                      - append
                      - overwrite
                      type: string
                    name:
                      description: The name to give to `kubectl dk tool`.
                      minLength: 1
                      type: string
                    path:
                      description: The file to write, for the format file.
                      type: string
                    postMessage:
                      description: A Go template for a message shown afterwards.
                      type: string
                    requires:
                      description: Programs that must be on the PATH.
                      items:
                        type: string
                      type: array
                    template:
                      description: A Go template for a config tool's output.
                      type: string
                    type:
                      description: Whether the tool runs a command (exec) or generates
                        output (config).
                      enum:
                      - exec
                      - config
                      type: string
                  required:
                  - name
                  - type
                  type: object
                  x-kubernetes-validations:
                  - fieldPath: .command
                    message: an exec tool needs a command
                    rule: self.type != 'exec' || has(self.command)
                  - fieldPath: .template
                    message: a config tool needs a template
                    rule: self.type != 'config' || has(self.template)
                type: array
              type:
                description: The technology, such as postgres, s3 or kafka. It decides
                  how a Store becomes a plugin's spec.
                minLength: 1
                type: string
              version:
                description: The semantic version of this release. Without one, the
                  Connector ranks lowest and satisfies no range.
                maxLength: 128
                type: string
            required:
            - capabilities
            - type
            type: object
          status:
            default:
              observedGeneration: -1
            description: What is known of a Connector.
            properties:
              conditions:
                description: Ready, and Reconciling or Stalled when it is not.
                items:
                  description: One fact about an object, in the usual form of Kubernetes.
                  properties:
                    lastTransitionTime:
                      description: When `status` last changed.
                      type: string
                    message:
                      default: ""
                      description: Why, and the fix.
                      type: string
                    observedGeneration:
                      description: The generation that it describes.
                      format: int64
                      type: integer
                    reason:
                      description: Why, in one word.
                      type: string
                    status:
                      description: Whether it holds.
                      enum:
                      - "True"
                      - "False"
                      - Unknown
                      type: string
                    type:
                      description: What the condition is about.
                      type: string
                  required:
                  - lastTransitionTime
                  - reason
                  - status
                  - type
                  type: object
                type: array
              observedGeneration:
                description: The generation that this status describes.
                format: int64
                type: integer
              provider:
                description: The name that Stores use.
                type: string
              servingEntrypoints:
                description: Plugin images whose entrypoint already holds `serve`.
                items:
                  type: string
                type: array
            type: object
        required:
        - spec
        title: Connector
        type: object
    served: true
    storage: true
    subresources:
      status: {}
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    argocd.argoproj.io/sync-options: Delete=false
  name: datasetgroups.datakit.infoblox.dev
spec:
  group: datakit.infoblox.dev
  names:
    categories:
    - datakit
    kind: DataSetGroup
    plural: datasetgroups
    shortNames:
    - dkg
    singular: datasetgroup
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .spec.store
      name: Store
      type: string
    - jsonPath: .status.members
      name: Members
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    - jsonPath: .status.conditions[?(@.type=="Ready")].message
      name: Status
      type: string
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: DataSets that one run writes together.
        properties:
          metadata:
            properties:
              name:
                maxLength: 63
                pattern: ^[a-z][a-z0-9-]{0,62}$
                type: string
            type: object
          spec:
            description: DataSets that one run writes together.
            properties:
              datasets:
                description: The names of the members.
                items:
                  pattern: ^[a-z][a-z0-9-]{0,62}$
                  type: string
                maxItems: 500
                minItems: 1
                type: array
              description:
                description: What this is, for people.
                type: string
              owner:
                description: Who to ask about it.
                type: string
              store:
                description: The Store that all members live in.
                maxLength: 253
                minLength: 1
                type: string
            required:
            - datasets
            - store
            type: object
          status:
            default:
              observedGeneration: -1
            description: What is known of a DataSetGroup.
            properties:
              conditions:
                description: Ready, and Reconciling or Stalled when it is not.
                items:
                  description: One fact about an object, in the usual form of Kubernetes.
                  properties:
                    lastTransitionTime:
                      description: When `status` last changed.
                      type: string
                    message:
                      default: ""
                      description: Why, and the fix.
                      type: string
                    observedGeneration:
                      description: The generation that it describes.
                      format: int64
                      type: integer
                    reason:
                      description: Why, in one word.
                      type: string
                    status:
                      description: Whether it holds.
                      enum:
                      - "True"
                      - "False"
                      - Unknown
                      type: string
                    type:
                      description: What the condition is about.
                      type: string
                  required:
                  - lastTransitionTime
                  - reason
                  - status
                  - type
                  type: object
                type: array
              members:
                description: The members that exist in the group's Store, out of all.
                type: string
              observedGeneration:
                description: The generation that this status describes.
                format: int64
                type: integer
            type: object
        required:
        - spec
        title: DataSetGroup
        type: object
    served: true
    storage: true
    subresources:
      status: {}
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    argocd.argoproj.io/sync-options: Delete=false
  name: datasets.datakit.infoblox.dev
spec:
  group: datakit.infoblox.dev
  names:
    categories:
    - datakit
    kind: DataSet
    plural: datasets
    shortNames:
    - dkd
    singular: dataset
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .spec.store
      name: Store
      type: string
    - jsonPath: .status.revision
      name: Revision
      type: integer
    - jsonPath: .status.rows
      name: Rows
      type: integer
    - jsonPath: .status.lastUpdated
      name: Updated
      type: date
    - jsonPath: .status.conditions[?(@.type=="Fresh")].status
      name: Fresh
      type: string
    - jsonPath: .status.conditions[?(@.type=="ChecksPassed")].status
      name: Checks
      priority: 1
      type: string
    - jsonPath: .status.conditions[?(@.type=="Watched")].status
      name: Watched
      priority: 1
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    - jsonPath: .status.conditions[?(@.type=="Ready")].message
      name: Status
      type: string
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: 'A data contract: a table, prefix or topic in a Store.'
        properties:
          metadata:
            properties:
              name:
                maxLength: 63
                pattern: ^[a-z][a-z0-9-]{0,62}$
                type: string
            type: object
          spec:
            description: 'A data contract: a table, prefix or topic in a Store.'
            properties:
              checks:
                description: Checks on the number of rows that a sync writes, and
                  what any failed check does.
                properties:
                  maxShrink:
                    description: How many fewer rows than the last success a run may
                      write, such as `50%`.
                    pattern: ^[0-9]{1,3}(\.[0-9]{1,4})?%$
                    type: string
                  minRows:
                    description: The fewest rows that a run may write.
                    minimum: 0
                    type: integer
                  onFailure:
                    description: What a check that is not met does.
                    enum:
                    - fail
                    - warn
                    type: string
                type: object
              classification:
                description: How sensitive data is, from least to most.
                enum:
                - public
                - internal
                - confidential
                - restricted
                type: string
              cursor:
                description: The column by which an incremental sync finds the new
                  rows of a PostgreSQL table.
                properties:
                  column:
                    description: A timestamp, a date or a whole number that rises
                      as rows are written.
                    minLength: 1
                    type: string
                  lookback:
                    description: 'For a time: how far behind the saved value a new
                      row may be, such as `5m`.'
                    maxLength: 32
                    pattern: ^(0|(([0-9]+(\.[0-9]*)?|\.[0-9]+)(ns|us|µs|ms|s|m|h|d))+)$
                    type: string
                required:
                - column
                type: object
              description:
                description: What this is, for people.
                type: string
              dev:
                description: For local development. The cluster ignores it.
                properties:
                  seed:
                    description: Sample rows for `kubectl dk seed`.
                    properties:
                      file:
                        description: A CSV or JSON file, relative to the package's
                          root.
                        type: string
                      inline:
                        description: Rows written in place.
                        items:
                          type: object
                          x-kubernetes-preserve-unknown-fields: true
                        type: array
                      profiles:
                        additionalProperties:
                          description: One set of sample rows.
                          properties:
                            file:
                              description: A CSV or JSON file, relative to the package's
                                root.
                              type: string
                            inline:
                              description: Rows written in place.
                              items:
                                type: object
                                x-kubernetes-preserve-unknown-fields: true
                              type: array
                          type: object
                        description: Other sets of rows, by name.
                        type: object
                    type: object
                type: object
              exclude:
                description: Columns that a sync leaves out, as `COLUMN` or `TABLE.COLUMN`.
                  Either may be a glob.
                items:
                  type: string
                type: array
              format:
                description: The file or message format, such as parquet, json, csv,
                  avro, delta or iceberg.
                type: string
              freshness:
                description: How old the data may be before the condition Fresh turns
                  False, such as `24h`.
                maxLength: 32
                pattern: ^(0|(([0-9]+(\.[0-9]*)?|\.[0-9]+)(ns|us|µs|ms|s|m|h|d))+)$
                type: string
              history:
                description: What an output keeps of the past.
                enum:
                - softDelete
                - scd2
                type: string
              owner:
                description: Who to ask about it.
                type: string
              partitionBy:
                description: The columns that an output's files are partitioned by,
                  in `key=value` folders. Iceberg also takes `day(at)`, `bucket(16,
                  id)` and the like.
                items:
                  type: string
                type: array
              prefix:
                description: A prefix in an object store, such as `data/users/`.
                type: string
              primaryKey:
                description: The columns that tell one row from another, in the place
                  of the source's key. A sync checks that they do.
                items:
                  type: string
                type: array
              query:
                description: 'For an input in a database: a read-only statement in
                  its own dialect. `table` names the result.'
                minLength: 1
                type: string
              retention:
                description: How long the data is kept.
                properties:
                  days:
                    description: The number of days.
                    maximum: 1000000
                    minimum: 1
                    type: integer
                  enforce:
                    description: Each sync deletes the versions of a Delta or Iceberg
                      table and the appended files that are older. Without it, nothing
                      is deleted.
                    type: boolean
                required:
                - days
                type: object
              schema:
                description: The columns. A cloudquery output that declares them gets
                  these and no others.
                items:
                  description: One column of a DataSet, and its checks.
                  properties:
                    expr:
                      description: SQL that makes it from the source's columns, such
                        as `CAST(placed_at AS date)`.
                      minLength: 1
                      type: string
                    from:
                      description: Where it comes from, as `<dataset>.<field>`.
                      pattern: ^[^.]+\..+$
                      type: string
                    mask:
                      description: How a value is hidden.
                      enum:
                      - hash
                      type: string
                    max:
                      description: 'A check: no value is above this number, date or
                        time.'
                      x-kubernetes-preserve-unknown-fields: true
                    min:
                      description: 'A check: no value is below this number, date or
                        time.'
                      x-kubernetes-preserve-unknown-fields: true
                    name:
                      description: The column's name.
                      minLength: 1
                      type: string
                    pii:
                      description: It holds personal data.
                      type: boolean
                    required:
                      description: 'A check: no value is null.'
                      type: boolean
                    type:
                      description: Its type, such as integer, string, timestamp, boolean
                        or float.
                      minLength: 1
                      type: string
                    unique:
                      description: 'A check: no two rows of a run have the same value.'
                      type: boolean
                    values:
                      description: 'A check: every value is one of these.'
                      items:
                        description: A value of a column, as a manifest gives it.
                        x-kubernetes-preserve-unknown-fields: true
                      maxItems: 1000
                      minItems: 1
                      type: array
                  required:
                  - name
                  - type
                  type: object
                type: array
              schemaRef:
                description: A schema kept elsewhere. Stored, with no effect.
                type: string
              store:
                description: The Store that the data lives in.
                maxLength: 253
                minLength: 1
                type: string
              table:
                description: A table, such as `public.users`. An input's table may
                  be a glob.
                minLength: 1
                type: string
              topic:
                description: A topic in a streaming store.
                minLength: 1
                type: string
              watch:
                description: Advance the revision when the data changes, whoever changes
                  it. The Store must be of a built-in type.
                properties:
                  interval:
                    description: How often to look. Defaults to 1m.
                    maxLength: 32
                    pattern: ^(0|(([0-9]+(\.[0-9]*)?|\.[0-9]+)(ns|us|µs|ms|s|m|h|d))+)$
                    type: string
                  marker:
                    description: 'For files: only this one is looked at, such as `_SUCCESS`.
                      It is a path under the prefix.'
                    maxLength: 1024
                    minLength: 1
                    type: string
                  query:
                    description: 'For PostgreSQL: a read-only query whose answer changes
                      when the data does. Views and standbys need one.'
                    maxLength: 4096
                    minLength: 1
                    type: string
                  quietPeriod:
                    description: A change counts only once the data has stayed the
                      same for this long.
                    maxLength: 32
                    pattern: ^(0|(([0-9]+(\.[0-9]*)?|\.[0-9]+)(ns|us|µs|ms|s|m|h|d))+)$
                    type: string
                type: object
              where:
                description: A condition in SQL. A sync copies only the rows for which
                  it holds.
                minLength: 1
                type: string
              window:
                description: 'For an input of a scheduled sync: each run copies and
                  replaces only the range of time that its slot stands for.'
                properties:
                  column:
                    description: The timestamp or date that puts a row in a range.
                    minLength: 1
                    type: string
                  lookback:
                    description: How much earlier the range starts, for rows that
                      come late, such as `2d`.
                    maxLength: 32
                    pattern: ^(0|(([0-9]+(\.[0-9]*)?|\.[0-9]+)(ns|us|µs|ms|s|m|h|d))+)$
                    type: string
                required:
                - column
                type: object
            required:
            - store
            type: object
            x-kubernetes-validations:
            - message: set one of table, prefix and topic
              rule: has(self.table) || has(self.prefix) || has(self.topic)
          status:
            default:
              observedGeneration: -1
            description: What is known of a DataSet and its data.
            properties:
              checks:
                description: How the checks last went.
                properties:
                  at:
                    description: When it ended.
                    type: string
                  digest:
                    description: A hash of the checks that were judged.
                    type: string
                  failures:
                    description: The checks that were not met.
                    items:
                      description: A check that a run's rows did not meet.
                      properties:
                        check:
                          description: Which check.
                          enum:
                          - required
                          - unique
                          - values
                          - min
                          - max
                          - minRows
                          - maxShrink
                          type: string
                        column:
                          description: The column that has the check.
                          type: string
                        keys:
                          description: The keys of a few of the rows, with pii values
                            masked.
                          items:
                            type: string
                          type: array
                        least:
                          description: For minRows and maxShrink, the fewest rows
                            that would have passed.
                          minimum: 0
                          type: integer
                        rows:
                          description: How many rows broke it. For minRows and maxShrink,
                            how many the run had.
                          minimum: 0
                          type: integer
                        table:
                          description: The table, if the DataSet has several.
                          type: string
                      required:
                      - check
                      - rows
                      type: object
                    type: array
                  incomplete:
                    description: 'Other checks may not have been met either: the run
                      ended early, or the list was too long.'
                    type: boolean
                  run:
                    description: The run, or the Deployment of a stream.
                    type: string
                  uid:
                    description: A short hash of the DataSet's uid.
                    type: string
                required:
                - at
                - digest
                - run
                - uid
                type: object
              conditions:
                description: Ready, Fresh, ChecksPassed, Watched and Compliant; Reconciling
                  or Stalled when not Ready.
                items:
                  description: One fact about an object, in the usual form of Kubernetes.
                  properties:
                    lastTransitionTime:
                      description: When `status` last changed.
                      type: string
                    message:
                      default: ""
                      description: Why, and the fix.
                      type: string
                    observedGeneration:
                      description: The generation that it describes.
                      format: int64
                      type: integer
                    reason:
                      description: Why, in one word.
                      type: string
                    status:
                      description: Whether it holds.
                      enum:
                      - "True"
                      - "False"
                      - Unknown
                      type: string
                    type:
                      description: What the condition is about.
                      type: string
                  required:
                  - lastTransitionTime
                  - reason
                  - status
                  - type
                  type: object
                type: array
              counted:
                additionalProperties:
                  description: A counter of one object. The uid tells an object from
                    a later one of the same name.
                  properties:
                    count:
                      description: The counter's value.
                      format: int64
                      type: integer
                    uid:
                      description: A short hash of the object's uid.
                      type: string
                  required:
                  - count
                  - uid
                  type: object
                description: 'For each producing Transform, by name: the last of its
                  successes that was counted.'
                type: object
              dataVersion:
                description: The last data-version annotation that was counted.
                type: string
              lastSynced:
                description: When a run last succeeded, or a stream was last up to
                  date, whether or not the data changed.
                type: string
              lastUpdated:
                description: When the revision last advanced.
                type: string
              observedGeneration:
                description: The generation that this status describes.
                format: int64
                type: integer
              revision:
                default: 0
                description: Advances when the data changes, and never because the
                  object was edited.
                format: int64
                type: integer
              rows:
                description: The rows that the run wrote, if it reported them.
                format: int64
                type: integer
              updatedBy:
                description: The run, the data-version or the watch that advanced
                  it.
                type: string
              watchToken:
                description: The last token of the Store's watcher that was counted.
                type: string
            type: object
        required:
        - spec
        title: DataSet
        type: object
    served: true
    storage: true
    subresources:
      status: {}
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    argocd.argoproj.io/sync-options: Delete=false
  name: stores.datakit.infoblox.dev
spec:
  group: datakit.infoblox.dev
  names:
    categories:
    - datakit
    kind: Store
    plural: stores
    shortNames:
    - dks
    singular: store
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .status.connector
      name: Connector
      type: string
    - jsonPath: .status.connectorVersion
      name: Version
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    - jsonPath: .status.conditions[?(@.type=="Ready")].message
      name: Status
      type: string
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: 'One database, bucket or cluster: an instance of a Connector,
          with its connection details.'
        properties:
          spec:
            description: 'One database, bucket or cluster: an instance of a Connector,
              with its connection details.'
            properties:
              allowedNamespaces:
                description: Namespaces whose Transforms may use this Store through
                  `cell`. `*` admits all.
                items:
                  type: string
                type: array
              connection:
                description: Connection parameters. A string may hold `${VAR}`.
                type: object
                x-kubernetes-preserve-unknown-fields: true
              connector:
                description: The provider of a Connector (its `spec.provider`, else
                  its `spec.type`), not the Connector's name.
                minLength: 1
                type: string
              connectorVersion:
                description: An npm-style range such as `^1.0.0` or `>=1.2.0 <2.0.0`.
                  The highest Connector version in range is used.
                maxLength: 256
                type: string
              description:
                description: What this is, for people.
                type: string
              maxConcurrentRuns:
                description: How many batch runs may use this Store at once. The others
                  queue, oldest first.
                maximum: 10000
                minimum: 1
                type: integer
              owner:
                description: Who to ask about it.
                type: string
              secretRef:
                description: The Secret, in the Transform's namespace, that holds
                  each `${VAR}`. Defaults to the Store's name, or to `<cell>-<store>`
                  across cells.
                properties:
                  name:
                    description: The object's name.
                    maxLength: 253
                    minLength: 1
                    type: string
                required:
                - name
                type: object
              secrets:
                additionalProperties:
                  type: string
                description: Credentials. `${VAR}` is the key VAR of the Store's Secret,
                  and `$${` is a literal `${`.
                type: object
              watcher:
                description: For the pod that looks at this Store's watched DataSets
                  and replication slots.
                properties:
                  pod:
                    description: As a Transform's `pod`.
                    properties:
                      annotations:
                        additionalProperties:
                          type: string
                        description: Annotations for the pods.
                        type: object
                      caBundle:
                        description: The certificate authorities to trust, in place
                          of the platform's default.
                        properties:
                          configMap:
                            type: string
                          key:
                            type: string
                        type: object
                      containerSecurityContext:
                        description: Fields set here replace those of the default,
                          in the user's image and in each plugin.
                        properties:
                          allowPrivilegeEscalation:
                            type: boolean
                          appArmorProfile:
                            properties:
                              localhostProfile:
                                type: string
                              type:
                                type: string
                            required:
                            - type
                            type: object
                          capabilities:
                            properties:
                              add:
                                items:
                                  type: string
                                type: array
                              drop:
                                items:
                                  type: string
                                type: array
                            type: object
                          privileged:
                            type: boolean
                          procMount:
                            type: string
                          readOnlyRootFilesystem:
                            type: boolean
                          runAsGroup:
                            format: int64
                            type: integer
                          runAsNonRoot:
                            type: boolean
                          runAsUser:
                            format: int64
                            type: integer
                          seLinuxOptions:
                            properties:
                              level:
                                type: string
                              role:
                                type: string
                              type:
                                type: string
                              user:
                                type: string
                            type: object
                          seccompProfile:
                            properties:
                              localhostProfile:
                                type: string
                              type:
                                type: string
                            required:
                            - type
                            type: object
                          windowsOptions:
                            properties:
                              gmsaCredentialSpec:
                                type: string
                              gmsaCredentialSpecName:
                                type: string
                              hostProcess:
                                type: boolean
                              runAsUserName:
                                type: string
                            type: object
                        type: object
                      imagePullSecrets:
                        description: As in a pod spec. The platform's defaults are
                          added.
                        items:
                          properties:
                            name:
                              type: string
                          required:
                          - name
                          type: object
                        type: array
                      labels:
                        additionalProperties:
                          type: string
                        description: Labels for the pods.
                        type: object
                      livenessProbe:
                        description: For the main container.
                        properties:
                          exec:
                            properties:
                              command:
                                items:
                                  type: string
                                type: array
                            type: object
                          failureThreshold:
                            format: int32
                            type: integer
                          grpc:
                            properties:
                              port:
                                format: int32
                                type: integer
                              service:
                                type: string
                            required:
                            - port
                            type: object
                          httpGet:
                            properties:
                              host:
                                type: string
                              httpHeaders:
                                items:
                                  properties:
                                    name:
                                      type: string
                                    value:
                                      type: string
                                  required:
                                  - name
                                  - value
                                  type: object
                                type: array
                              path:
                                type: string
                              port:
                                x-kubernetes-int-or-string: true
                              scheme:
                                type: string
                            required:
                            - port
                            type: object
                          initialDelaySeconds:
                            format: int32
                            type: integer
                          periodSeconds:
                            format: int32
                            type: integer
                          successThreshold:
                            format: int32
                            type: integer
                          tcpSocket:
                            properties:
                              host:
                                type: string
                              port:
                                x-kubernetes-int-or-string: true
                            required:
                            - port
                            type: object
                          terminationGracePeriodSeconds:
                            format: int64
                            type: integer
                          timeoutSeconds:
                            format: int32
                            type: integer
                        type: object
                      nodeSelector:
                        additionalProperties:
                          type: string
                        description: As in a pod spec.
                        type: object
                      priorityClassName:
                        description: As in a pod spec. An empty name turns the platform's
                          default off.
                        type: string
                      readinessProbe:
                        description: For the main container.
                        properties:
                          exec:
                            properties:
                              command:
                                items:
                                  type: string
                                type: array
                            type: object
                          failureThreshold:
                            format: int32
                            type: integer
                          grpc:
                            properties:
                              port:
                                format: int32
                                type: integer
                              service:
                                type: string
                            required:
                            - port
                            type: object
                          httpGet:
                            properties:
                              host:
                                type: string
                              httpHeaders:
                                items:
                                  properties:
                                    name:
                                      type: string
                                    value:
                                      type: string
                                  required:
                                  - name
                                  - value
                                  type: object
                                type: array
                              path:
                                type: string
                              port:
                                x-kubernetes-int-or-string: true
                              scheme:
                                type: string
                            required:
                            - port
                            type: object
                          initialDelaySeconds:
                            format: int32
                            type: integer
                          periodSeconds:
                            format: int32
                            type: integer
                          successThreshold:
                            format: int32
                            type: integer
                          tcpSocket:
                            properties:
                              host:
                                type: string
                              port:
                                x-kubernetes-int-or-string: true
                            required:
                            - port
                            type: object
                          terminationGracePeriodSeconds:
                            format: int64
                            type: integer
                          timeoutSeconds:
                            format: int32
                            type: integer
                        type: object
                      securityContext:
                        description: Fields set here replace those of the default,
                          which meets the restricted standard as user 65532.
                        properties:
                          appArmorProfile:
                            properties:
                              localhostProfile:
                                type: string
                              type:
                                type: string
                            required:
                            - type
                            type: object
                          fsGroup:
                            format: int64
                            type: integer
                          fsGroupChangePolicy:
                            type: string
                          runAsGroup:
                            format: int64
                            type: integer
                          runAsNonRoot:
                            type: boolean
                          runAsUser:
                            format: int64
                            type: integer
                          seLinuxChangePolicy:
                            type: string
                          seLinuxOptions:
                            properties:
                              level:
                                type: string
                              role:
                                type: string
                              type:
                                type: string
                              user:
                                type: string
                            type: object
                          seccompProfile:
                            properties:
                              localhostProfile:
                                type: string
                              type:
                                type: string
                            required:
                            - type
                            type: object
                          supplementalGroups:
                            items:
                              format: int64
                              type: integer
                            type: array
                          supplementalGroupsPolicy:
                            type: string
                          sysctls:
                            items:
                              properties:
                                name:
                                  type: string
                                value:
                                  type: string
                              required:
                              - name
                              - value
                              type: object
                            type: array
                          windowsOptions:
                            properties:
                              gmsaCredentialSpec:
                                type: string
                              gmsaCredentialSpecName:
                                type: string
                              hostProcess:
                                type: boolean
                              runAsUserName:
                                type: string
                            type: object
                        type: object
                      startupProbe:
                        description: For the main container.
                        properties:
                          exec:
                            properties:
                              command:
                                items:
                                  type: string
                                type: array
                            type: object
                          failureThreshold:
                            format: int32
                            type: integer
                          grpc:
                            properties:
                              port:
                                format: int32
                                type: integer
                              service:
                                type: string
                            required:
                            - port
                            type: object
                          httpGet:
                            properties:
                              host:
                                type: string
                              httpHeaders:
                                items:
                                  properties:
                                    name:
                                      type: string
                                    value:
                                      type: string
                                  required:
                                  - name
                                  - value
                                  type: object
                                type: array
                              path:
                                type: string
                              port:
                                x-kubernetes-int-or-string: true
                              scheme:
                                type: string
                            required:
                            - port
                            type: object
                          initialDelaySeconds:
                            format: int32
                            type: integer
                          periodSeconds:
                            format: int32
                            type: integer
                          successThreshold:
                            format: int32
                            type: integer
                          tcpSocket:
                            properties:
                              host:
                                type: string
                              port:
                                x-kubernetes-int-or-string: true
                            required:
                            - port
                            type: object
                          terminationGracePeriodSeconds:
                            format: int64
                            type: integer
                          timeoutSeconds:
                            format: int32
                            type: integer
                        type: object
                      terminationGracePeriodSeconds:
                        description: How long a pod has to stop after SIGTERM. Defaults
                          to 30.
                        format: int64
                        minimum: 0
                        type: integer
                      tolerations:
                        description: As in a pod spec.
                        items:
                          properties:
                            effect:
                              type: string
                            key:
                              type: string
                            operator:
                              type: string
                            tolerationSeconds:
                              format: int64
                              type: integer
                            value:
                              type: string
                          type: object
                        type: array
                      volumeMounts:
                        description: Mounted in the main container and in each plugin.
                        items:
                          properties:
                            mountPath:
                              type: string
                            mountPropagation:
                              type: string
                            name:
                              type: string
                            readOnly:
                              type: boolean
                            recursiveReadOnly:
                              type: string
                            subPath:
                              type: string
                            subPathExpr:
                              type: string
                          required:
                          - mountPath
                          - name
                          type: object
                        type: array
                      volumes:
                        description: As in a pod spec.
                        items:
                          properties:
                            awsElasticBlockStore:
                              properties:
                                fsType:
                                  type: string
                                partition:
                                  format: int32
                                  type: integer
                                readOnly:
                                  type: boolean
                                volumeID:
                                  type: string
                              required:
                              - volumeID
                              type: object
                            azureDisk:
                              properties:
                                cachingMode:
                                  type: string
                                diskName:
                                  type: string
                                diskURI:
                                  type: string
                                fsType:
                                  type: string
                                kind:
                                  type: string
                                readOnly:
                                  type: boolean
                              required:
                              - diskName
                              - diskURI
                              type: object
                            azureFile:
                              properties:
                                readOnly:
                                  type: boolean
                                secretName:
                                  type: string
                                shareName:
                                  type: string
                              required:
                              - secretName
                              - shareName
                              type: object
                            cephfs:
                              properties:
                                monitors:
                                  items:
                                    type: string
                                  type: array
                                path:
                                  type: string
                                readOnly:
                                  type: boolean
                                secretFile:
                                  type: string
                                secretRef:
                                  properties:
                                    name:
                                      type: string
                                  required:
                                  - name
                                  type: object
                                user:
                                  type: string
                              required:
                              - monitors
                              type: object
                            cinder:
                              properties:
                                fsType:
                                  type: string
                                readOnly:
                                  type: boolean
                                secretRef:
                                  properties:
                                    name:
                                      type: string
                                  required:
                                  - name
                                  type: object
                                volumeID:
                                  type: string
                              required:
                              - volumeID
                              type: object
                            configMap:
                              properties:
                                defaultMode:
                                  format: int32
                                  type: integer
                                items:
                                  items:
                                    properties:
                                      key:
                                        type: string
                                      mode:
                                        format: int32
                                        type: integer
                                      path:
                                        type: string
                                    required:
                                    - key
                                    - path
                                    type: object
                                  type: array
                                name:
                                  type: string
                                optional:
                                  type: boolean
                              required:
                              - name
                              type: object
                            csi:
                              properties:
                                driver:
                                  type: string
                                fsType:
                                  type: string
                                nodePublishSecretRef:
                                  properties:
                                    name:
                                      type: string
                                  required:
                                  - name
                                  type: object
                                readOnly:
                                  type: boolean
                                volumeAttributes:
                                  additionalProperties:
                                    type: string
                                  type: object
                              required:
                              - driver
                              type: object
                            downwardAPI:
                              properties:
                                defaultMode:
                                  format: int32
                                  type: integer
                                items:
                                  items:
                                    properties:
                                      fieldRef:
                                        properties:
                                          apiVersion:
                                            type: string
                                          fieldPath:
                                            type: string
                                        required:
                                        - fieldPath
                                        type: object
                                      mode:
                                        format: int32
                                        type: integer
                                      path:
                                        type: string
                                      resourceFieldRef:
                                        properties:
                                          containerName:
                                            type: string
                                          divisor:
                                            x-kubernetes-int-or-string: true
                                          resource:
                                            type: string
                                        required:
                                        - resource
                                        type: object
                                    required:
                                    - path
                                    type: object
                                  type: array
                              type: object
                            emptyDir:
                              properties:
                                medium:
                                  type: string
                                sizeLimit:
                                  x-kubernetes-int-or-string: true
                              type: object
                            ephemeral:
                              properties:
                                volumeClaimTemplate:
                                  properties:
                                    metadata:
                                      properties:
                                        annotations:
                                          additionalProperties:
                                            type: string
                                          type: object
                                        creationTimestamp:
                                          format: date-time
                                          type: string
                                        deletionGracePeriodSeconds:
                                          format: int64
                                          type: integer
                                        deletionTimestamp:
                                          format: date-time
                                          type: string
                                        finalizers:
                                          items:
                                            type: string
                                          type: array
                                        generateName:
                                          type: string
                                        generation:
                                          format: int64
                                          type: integer
                                        labels:
                                          additionalProperties:
                                            type: string
                                          type: object
                                        managedFields:
                                          items:
                                            properties:
                                              apiVersion:
                                                type: string
                                              fieldsType:
                                                type: string
                                              fieldsV1:
                                                type: object
                                              manager:
                                                type: string
                                              operation:
                                                type: string
                                              subresource:
                                                type: string
                                              time:
                                                format: date-time
                                                type: string
                                            type: object
                                          type: array
                                        name:
                                          type: string
                                        namespace:
                                          type: string
                                        ownerReferences:
                                          items:
                                            properties:
                                              apiVersion:
                                                type: string
                                              blockOwnerDeletion:
                                                type: boolean
                                              controller:
                                                type: boolean
                                              kind:
                                                type: string
                                              name:
                                                type: string
                                              uid:
                                                type: string
                                            required:
                                            - apiVersion
                                            - kind
                                            - name
                                            - uid
                                            type: object
                                          type: array
                                        resourceVersion:
                                          type: string
                                        selfLink:
                                          type: string
                                        uid:
                                          type: string
                                      type: object
                                    spec:
                                      properties:
                                        accessModes:
                                          items:
                                            type: string
                                          type: array
                                        dataSource:
                                          properties:
                                            apiGroup:
                                              type: string
                                            kind:
                                              type: string
                                            name:
                                              type: string
                                          required:
                                          - kind
                                          - name
                                          type: object
                                        dataSourceRef:
                                          properties:
                                            apiGroup:
                                              type: string
                                            kind:
                                              type: string
                                            name:
                                              type: string
                                            namespace:
                                              type: string
                                          required:
                                          - kind
                                          - name
                                          type: object
                                        resources:
                                          properties:
                                            limits:
                                              additionalProperties:
                                                x-kubernetes-int-or-string: true
                                              type: object
                                            requests:
                                              additionalProperties:
                                                x-kubernetes-int-or-string: true
                                              type: object
                                          type: object
                                        selector:
                                          properties:
                                            matchExpressions:
                                              items:
                                                properties:
                                                  key:
                                                    type: string
                                                  operator:
                                                    type: string
                                                  values:
                                                    items:
                                                      type: string
                                                    type: array
                                                required:
                                                - key
                                                - operator
                                                type: object
                                              type: array
                                            matchLabels:
                                              additionalProperties:
                                                type: string
                                              type: object
                                          type: object
                                        storageClassName:
                                          type: string
                                        volumeAttributesClassName:
                                          type: string
                                        volumeMode:
                                          type: string
                                        volumeName:
                                          type: string
                                      type: object
                                  required:
                                  - spec
                                  type: object
                              type: object
                            fc:
                              properties:
                                fsType:
                                  type: string
                                lun:
                                  format: int32
                                  type: integer
                                readOnly:
                                  type: boolean
                                targetWWNs:
                                  items:
                                    type: string
                                  type: array
                                wwids:
                                  items:
                                    type: string
                                  type: array
                              type: object
                            flexVolume:
                              properties:
                                driver:
                                  type: string
                                fsType:
                                  type: string
                                options:
                                  additionalProperties:
                                    type: string
                                  type: object
                                readOnly:
                                  type: boolean
                                secretRef:
                                  properties:
                                    name:
                                      type: string
                                  required:
                                  - name
                                  type: object
                              required:
                              - driver
                              type: object
                            flocker:
                              properties:
                                datasetName:
                                  type: string
                                datasetUUID:
                                  type: string
                              type: object
                            gcePersistentDisk:
                              properties:
                                fsType:
                                  type: string
                                partition:
                                  format: int32
                                  type: integer
                                pdName:
                                  type: string
                                readOnly:
                                  type: boolean
                              required:
                              - pdName
                              type: object
                            gitRepo:
                              properties:
                                directory:
                                  type: string
                                repository:
                                  type: string
                                revision:
                                  type: string
                              required:
                              - repository
                              type: object
                            glusterfs:
                              properties:
                                endpoints:
                                  type: string
                                path:
                                  type: string
                                readOnly:
                                  type: boolean
                              required:
                              - endpoints
                              - path
                              type: object
                            hostPath:
                              properties:
                                path:
                                  type: string
                                type:
                                  type: string
                              required:
                              - path
                              type: object
                            image:
                              properties:
                                pullPolicy:
                                  type: string
                                reference:
                                  type: string
                              type: object
                            iscsi:
                              properties:
                                chapAuthDiscovery:
                                  type: boolean
                                chapAuthSession:
                                  type: boolean
                                fsType:
                                  type: string
                                initiatorName:
                                  type: string
                                iqn:
                                  type: string
                                iscsiInterface:
                                  type: string
                                lun:
                                  format: int32
                                  type: integer
                                portals:
                                  items:
                                    type: string
                                  type: array
                                readOnly:
                                  type: boolean
                                secretRef:
                                  properties:
                                    name:
                                      type: string
                                  required:
                                  - name
                                  type: object
                                targetPortal:
                                  type: string
                              required:
                              - iqn
                              - lun
                              - targetPortal
                              type: object
                            name:
                              type: string
                            nfs:
                              properties:
                                path:
                                  type: string
                                readOnly:
                                  type: boolean
                                server:
                                  type: string
                              required:
                              - path
                              - server
                              type: object
                            persistentVolumeClaim:
                              properties:
                                claimName:
                                  type: string
                                readOnly:
                                  type: boolean
                              required:
                              - claimName
                              type: object
                            photonPersistentDisk:
                              properties:
                                fsType:
                                  type: string
                                pdID:
                                  type: string
                              required:
                              - pdID
                              type: object
                            portworxVolume:
                              properties:
                                fsType:
                                  type: string
                                readOnly:
                                  type: boolean
                                volumeID:
                                  type: string
                              required:
                              - volumeID
                              type: object
                            projected:
                              properties:
                                defaultMode:
                                  format: int32
                                  type: integer
                                sources:
                                  items:
                                    properties:
                                      clusterTrustBundle:
                                        properties:
                                          labelSelector:
                                            properties:
                                              matchExpressions:
                                                items:
                                                  properties:
                                                    key:
                                                      type: string
                                                    operator:
                                                      type: string
                                                    values:
                                                      items:
                                                        type: string
                                                      type: array
                                                  required:
                                                  - key
                                                  - operator
                                                  type: object
                                                type: array
                                              matchLabels:
                                                additionalProperties:
                                                  type: string
                                                type: object
                                            type: object
                                          name:
                                            type: string
                                          optional:
                                            type: boolean
                                          path:
                                            type: string
                                          signerName:
                                            type: string
                                        required:
                                        - path
                                        type: object
                                      configMap:
                                        properties:
                                          items:
                                            items:
                                              properties:
                                                key:
                                                  type: string
                                                mode:
                                                  format: int32
                                                  type: integer
                                                path:
                                                  type: string
                                              required:
                                              - key
                                              - path
                                              type: object
                                            type: array
                                          name:
                                            type: string
                                          optional:
                                            type: boolean
                                        required:
                                        - name
                                        type: object
                                      downwardAPI:
                                        properties:
                                          items:
                                            items:
                                              properties:
                                                fieldRef:
                                                  properties:
                                                    apiVersion:
                                                      type: string
                                                    fieldPath:
                                                      type: string
                                                  required:
                                                  - fieldPath
                                                  type: object
                                                mode:
                                                  format: int32
                                                  type: integer
                                                path:
                                                  type: string
                                                resourceFieldRef:
                                                  properties:
                                                    containerName:
                                                      type: string
                                                    divisor:
                                                      x-kubernetes-int-or-string: true
                                                    resource:
                                                      type: string
                                                  required:
                                                  - resource
                                                  type: object
                                              required:
                                              - path
                                              type: object
                                            type: array
                                        type: object
                                      podCertificate:
                                        properties:
                                          certificateChainPath:
                                            type: string
                                          credentialBundlePath:
                                            type: string
                                          keyPath:
                                            type: string
                                          keyType:
                                            type: string
                                          maxExpirationSeconds:
                                            format: int32
                                            type: integer
                                          signerName:
                                            type: string
                                          userAnnotations:
                                            additionalProperties:
                                              type: string
                                            type: object
                                        required:
                                        - keyType
                                        - signerName
                                        type: object
                                      secret:
                                        properties:
                                          items:
                                            items:
                                              properties:
                                                key:
                                                  type: string
                                                mode:
                                                  format: int32
                                                  type: integer
                                                path:
                                                  type: string
                                              required:
                                              - key
                                              - path
                                              type: object
                                            type: array
                                          name:
                                            type: string
                                          optional:
                                            type: boolean
                                        required:
                                        - name
                                        type: object
                                      serviceAccountToken:
                                        properties:
                                          audience:
                                            type: string
                                          expirationSeconds:
                                            format: int64
                                            type: integer
                                          path:
                                            type: string
                                        required:
                                        - path
                                        type: object
                                    type: object
                                  type: array
                              type: object
                            quobyte:
                              properties:
                                group:
                                  type: string
                                readOnly:
                                  type: boolean
                                registry:
                                  type: string
                                tenant:
                                  type: string
                                user:
                                  type: string
                                volume:
                                  type: string
                              required:
                              - registry
                              - volume
                              type: object
                            rbd:
                              properties:
                                fsType:
                                  type: string
                                image:
                                  type: string
                                keyring:
                                  type: string
                                monitors:
                                  items:
                                    type: string
                                  type: array
                                pool:
                                  type: string
                                readOnly:
                                  type: boolean
                                secretRef:
                                  properties:
                                    name:
                                      type: string
                                  required:
                                  - name
                                  type: object
                                user:
                                  type: string
                              required:
                              - image
                              - monitors
                              type: object
                            scaleIO:
                              properties:
                                fsType:
                                  type: string
                                gateway:
                                  type: string
                                protectionDomain:
                                  type: string
                                readOnly:
                                  type: boolean
                                secretRef:
                                  properties:
                                    name:
                                      type: string
                                  required:
                                  - name
                                  type: object
                                sslEnabled:
                                  type: boolean
                                storageMode:
                                  type: string
                                storagePool:
                                  type: string
                                system:
                                  type: string
                                volumeName:
                                  type: string
                              required:
                              - gateway
                              - secretRef
                              - system
                              type: object
                            secret:
                              properties:
                                defaultMode:
                                  format: int32
                                  type: integer
                                items:
                                  items:
                                    properties:
                                      key:
                                        type: string
                                      mode:
                                        format: int32
                                        type: integer
                                      path:
                                        type: string
                                    required:
                                    - key
                                    - path
                                    type: object
                                  type: array
                                optional:
                                  type: boolean
                                secretName:
                                  type: string
                              type: object
                            storageos:
                              properties:
                                fsType:
                                  type: string
                                readOnly:
                                  type: boolean
                                secretRef:
                                  properties:
                                    name:
                                      type: string
                                  required:
                                  - name
                                  type: object
                                volumeName:
                                  type: string
                                volumeNamespace:
                                  type: string
                              type: object
                            vsphereVolume:
                              properties:
                                fsType:
                                  type: string
                                storagePolicyID:
                                  type: string
                                storagePolicyName:
                                  type: string
                                volumePath:
                                  type: string
                              required:
                              - volumePath
                              type: object
                          required:
                          - name
                          type: object
                        type: array
                    type: object
                  serviceAccountName:
                    description: The pod's service account.
                    type: string
                type: object
            required:
            - connection
            - connector
            type: object
          status:
            default:
              observedGeneration: -1
            description: What is known of a Store.
            properties:
              conditions:
                description: Ready, and Reconciling or Stalled when it is not.
                items:
                  description: One fact about an object, in the usual form of Kubernetes.
                  properties:
                    lastTransitionTime:
                      description: When `status` last changed.
                      type: string
                    message:
                      default: ""
                      description: Why, and the fix.
                      type: string
                    observedGeneration:
                      description: The generation that it describes.
                      format: int64
                      type: integer
                    reason:
                      description: Why, in one word.
                      type: string
                    status:
                      description: Whether it holds.
                      enum:
                      - "True"
                      - "False"
                      - Unknown
                      type: string
                    type:
                      description: What the condition is about.
                      type: string
                  required:
                  - lastTransitionTime
                  - reason
                  - status
                  - type
                  type: object
                type: array
              connector:
                description: The name of the chosen Connector.
                type: string
              connectorVersion:
                description: Its version.
                type: string
              observedGeneration:
                description: The generation that this status describes.
                format: int64
                type: integer
              watcher:
                description: What its watcher has found. It has one while a DataSet
                  is watched, or a Transform has a replication slot.
                properties:
                  abandoned:
                    additionalProperties:
                      description: A replication slot that a run of this Store has
                        left behind.
                      properties:
                        position:
                          description: How far it has been read, as a position in
                            the log.
                          format: int64
                          type: integer
                        since:
                          description: When it was first seen there, with no Transform.
                          type: string
                      required:
                      - position
                      - since
                      type: object
                    description: Of those, the ones whose Transform is gone. Each
                      is dropped once it has not been read for an hour.
                    type: object
                  datasets:
                    additionalProperties:
                      description: What a watcher last found of one DataSet.
                      properties:
                        error:
                          description: Why the last look failed.
                          type: string
                        token:
                          description: It differs once the data has changed, and is
                            empty while there is none.
                          type: string
                      type: object
                    description: By DataSet.
                    type: object
                  isReplicated:
                    description: A Transform replicates from the Store, or did until
                      after the slots were last looked at.
                    type: boolean
                  jobCount:
                    description: Its Jobs that have ended. The next one's name comes
                      from it.
                    format: int64
                    type: integer
                  problem:
                    description: Why it is not running.
                    type: string
                  retryAt:
                    description: When it starts again, after a crash.
                    type: string
                  slotError:
                    description: Why the slots could not be read, or one could not
                      be dropped.
                    type: string
                  slots:
                    additionalProperties:
                      format: int64
                      type: integer
                    description: 'For each Transform''s replication slot in the database,
                      by name: the bytes of log that it is behind.'
                    type: object
                type: object
            type: object
        required:
        - spec
        title: Store
        type: object
    served: true
    storage: true
    subresources:
      status: {}
---
apiVersion: apiextensions.k8s.io/v1
kind: CustomResourceDefinition
metadata:
  annotations:
    argocd.argoproj.io/sync-options: Delete=false
  name: transforms.datakit.infoblox.dev
spec:
  group: datakit.infoblox.dev
  names:
    categories:
    - datakit
    kind: Transform
    plural: transforms
    shortNames:
    - dkt
    singular: transform
  scope: Namespaced
  versions:
  - additionalPrinterColumns:
    - jsonPath: .status.conditions[?(@.type=="Ready")].status
      name: Ready
      type: string
    - jsonPath: .spec.runtime
      name: Runtime
      type: string
    - jsonPath: .status.lastRun.phase
      name: Result
      type: string
    - jsonPath: .status.lastRun.finishedAt
      name: Last run
      type: date
    - jsonPath: .status.nextRun
      name: Next run
      type: string
    - jsonPath: .metadata.creationTimestamp
      name: Age
      type: date
    - jsonPath: .status.summary
      name: Status
      type: string
    name: v1alpha1
    schema:
      openAPIV3Schema:
        description: A unit of computation that reads DataSets and writes DataSets.
        properties:
          metadata:
            properties:
              name:
                maxLength: 63
                pattern: ^[a-z][a-z0-9-]{0,62}$
                type: string
            type: object
          spec:
            description: A unit of computation that reads DataSets and writes DataSets.
            properties:
              cloudquery:
                description: Options for the cloudquery runtime.
                properties:
                  allowErrors:
                    description: Let a run succeed although some tables failed. Their
                      stale rows are kept.
                    type: boolean
                  columns:
                    description: Which columns an output with a schema gets.
                    enum:
                    - declared
                    - all
                    type: string
                  concurrency:
                    description: The `concurrency` of each source plugin, and the
                      most connections that a built-in database source reads with.
                    format: int64
                    minimum: 1
                    type: integer
                  cursorDelay:
                    description: 'For a stream whose source plugin never ends, and
                      sends no checkpoints: the longest that it holds rows after it
                      has saved their cursor. Without it, such a cursor is saved only
                      when the plugin''s sync ends.'
                    maxLength: 32
                    pattern: ^(0|(([0-9]+(\.[0-9]*)?|\.[0-9]+)(ns|us|µs|ms|s|m|h|d))+)$
                    type: string
                  destinationSpec:
                    description: Merged over the spec of each destination plugin,
                      or the settings of a built-in destination.
                    type: object
                    x-kubernetes-preserve-unknown-fields: true
                  grpcPort:
                    description: The first plugin's loopback port; the others follow
                      it. Defaults to 7777.
                    format: int64
                    maximum: 65535
                    minimum: 1024
                    type: integer
                  hashKey:
                    description: 'The key for `mask: hash`, as `${NAME}`. That is
                      a variable of `spec.env`, which should come from a Secret.'
                    type: string
                  incremental:
                    description: Keep the cursors of incremental tables, so that a
                      run fetches only new rows.
                    type: boolean
                  migrateMode:
                    description: What a destination may do to make a table fit.
                    enum:
                    - safe
                    - forced
                    type: string
                  onSchemaChange:
                    description: What an output does when its columns change.
                    enum:
                    - follow
                    - keep
                    - fail
                    type: string
                  replication:
                    description: How a database's changes are followed.
                    enum:
                    - logical
                    type: string
                  resyncInterval:
                    description: In streaming mode, the pause before a source that
                      has ended is synced again. Defaults to 1m.
                    maxLength: 32
                    pattern: ^(0|(([0-9]+(\.[0-9]*)?|\.[0-9]+)(ns|us|µs|ms|s|m|h|d))+)$
                    type: string
                  shards:
                    description: Split a batch run over this many pods.
                    maximum: 100
                    minimum: 1
                    type: integer
                  skipDependentTables:
                    description: Leave out the child tables of a matched table. Defaults
                      to true.
                    type: boolean
                  skipTables:
                    description: Globs of source tables to leave out. One that an
                      input names is still copied.
                    items:
                      type: string
                    type: array
                  skipViews:
                    description: Leave out the views that a glob matches. One that
                      is named is still copied.
                    type: boolean
                  sourceName:
                    description: 'The name under which rows, files and cursors are
                      this Transform''s: `NAME` or `NAMESPACE/NAME`. Set it to the
                      old name when you rename or move a Transform.'
                    maxLength: 317
                    minLength: 1
                    type: string
                  sourceSpec:
                    description: Merged over the spec of each source plugin, or the
                      settings of a built-in source.
                    type: object
                    x-kubernetes-preserve-unknown-fields: true
                  stateStore:
                    description: The Store whose database holds the cursors. Defaults
                      to that of the first output that is a table.
                    type: string
                  verifyWrites:
                    description: Whether a destination plugin's tables are read back,
                      and the run fails if rows are missing. By default they are for
                      the plugins that are known to report success after a failed
                      write.
                    type: boolean
                  writeMode:
                    description: What a sync does with the rows that are there already.
                    enum:
                    - overwrite-delete-stale
                    - overwrite
                    - append
                    type: string
                type: object
              command:
                description: Replaces the image's entrypoint.
                items:
                  type: string
                type: array
              concurrencyPolicy:
                description: What a run that is due does while another is under way.
                enum:
                - Forbid
                - Allow
                - Replace
                type: string
              description:
                description: What this is, for people.
                type: string
              env:
                description: Environment variables. One named like a Store's `${VAR}`
                  is used in place of the Store's Secret.
                items:
                  description: One environment variable.
                  properties:
                    name:
                      description: The variable's name.
                      minLength: 1
                      type: string
                    value:
                      description: Its value.
                      type: string
                    valueFrom:
                      description: Where its value is kept.
                      properties:
                        configMapKeyRef:
                          description: A key of a ConfigMap.
                          properties:
                            key:
                              description: The key in it.
                              minLength: 1
                              type: string
                            name:
                              description: The object's name.
                              minLength: 1
                              type: string
                            optional:
                              description: Start without the variable if the object
                                or key is missing.
                              type: boolean
                          required:
                          - key
                          - name
                          type: object
                        secretKeyRef:
                          description: The same as `secretRef`.
                          properties:
                            key:
                              description: The key in it.
                              minLength: 1
                              type: string
                            name:
                              description: The object's name.
                              minLength: 1
                              type: string
                            optional:
                              description: Start without the variable if the object
                                or key is missing.
                              type: boolean
                          required:
                          - key
                          - name
                          type: object
                        secretRef:
                          description: A key of a Secret.
                          properties:
                            key:
                              description: The key in it.
                              minLength: 1
                              type: string
                            name:
                              description: The object's name.
                              minLength: 1
                              type: string
                            optional:
                              description: Start without the variable if the object
                                or key is missing.
                              type: boolean
                          required:
                          - key
                          - name
                          type: object
                      type: object
                      x-kubernetes-validations:
                      - message: set exactly one of secretRef, secretKeyRef and configMapKeyRef
                        rule: '(has(self.secretRef) ? 1 : 0) + (has(self.secretKeyRef)
                          ? 1 : 0) + (has(self.configMapKeyRef) ? 1 : 0) == 1'
                  required:
                  - name
                  type: object
                  x-kubernetes-validations:
                  - message: set value or valueFrom, not both
                    rule: '!(has(self.value) && has(self.valueFrom))'
                maxItems: 1000
                type: array
              historyLimit:
                description: How many finished Jobs, and entries of `status.history`,
                  are kept. Defaults to 5.
                maximum: 50
                minimum: 0
                type: integer
              image:
                description: The image, for every runtime but cloudquery. It may hold
                  `${VERSION}` and `${REGISTRY}`.
                minLength: 1
                type: string
              inputs:
                description: The DataSets that it reads.
                items:
                  description: One input or output, or several.
                  properties:
                    cell:
                      description: Takes the Store from this cell's namespace, `dk-<cell>`
                        by default.
                      pattern: ^[a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?$
                      type: string
                    dataset:
                      description: A DataSet's name, or the OCI reference that it
                        was pulled from.
                      maxLength: 512
                      minLength: 1
                      type: string
                    group:
                      description: Selects the members of a DataSetGroup.
                      pattern: ^[a-z][a-z0-9-]{0,62}$
                      type: string
                    source:
                      description: 'On a cloudquery output: the input DataSet whose
                        rows it takes.'
                      type: string
                    tags:
                      additionalProperties:
                        type: string
                      description: Selects every DataSet that has all these labels.
                      minProperties: 1
                      type: object
                    version:
                      description: An npm-style range that the DataSet's version must
                        be in.
                      maxLength: 256
                      type: string
                  type: object
                  x-kubernetes-validations:
                  - message: set exactly one of dataset, tags and group
                    rule: '(has(self.dataset) ? 1 : 0) + (has(self.tags) ? 1 : 0)
                      + (has(self.group) ? 1 : 0) == 1'
                maxItems: 500
                type: array
              lineage:
                description: OpenLineage events.
                properties:
                  emitter:
                    description: 'Where events go: `marquez` or `http` for the operator''s
                      endpoint (the default), `console` for its log.'
                    type: string
                  enabled:
                    description: Send OpenLineage events to the operator's endpoint.
                    type: boolean
                  heartbeatInterval:
                    description: How often a RUNNING event is sent. Defaults to 30s.
                    maxLength: 32
                    pattern: ^(0|(([0-9]+(\.[0-9]*)?|\.[0-9]+)(ns|us|µs|ms|s|m|h|d))+)$
                    type: string
                  namespace:
                    description: The OpenLineage namespace of the job. Defaults to
                      the Transform's namespace.
                    type: string
                type: object
              mode:
                description: Whether a Transform's work ends.
                enum:
                - batch
                - streaming
                type: string
              outputs:
                description: The DataSets that it writes.
                items:
                  description: One input or output, or several.
                  properties:
                    cell:
                      description: Takes the Store from this cell's namespace, `dk-<cell>`
                        by default.
                      pattern: ^[a-z0-9]([a-z0-9-]{0,61}[a-z0-9])?$
                      type: string
                    dataset:
                      description: A DataSet's name, or the OCI reference that it
                        was pulled from.
                      maxLength: 512
                      minLength: 1
                      type: string
                    group:
                      description: Selects the members of a DataSetGroup.
                      pattern: ^[a-z][a-z0-9-]{0,62}$
                      type: string
                    source:
                      description: 'On a cloudquery output: the input DataSet whose
                        rows it takes.'
                      type: string
                    tags:
                      additionalProperties:
                        type: string
                      description: Selects every DataSet that has all these labels.
                      minProperties: 1
                      type: object
                    version:
                      description: An npm-style range that the DataSet's version must
                        be in.
                      maxLength: 256
                      type: string
                  type: object
                  x-kubernetes-validations:
                  - message: set exactly one of dataset, tags and group
                    rule: '(has(self.dataset) ? 1 : 0) + (has(self.tags) ? 1 : 0)
                      + (has(self.group) ? 1 : 0) == 1'
                maxItems: 500
                type: array
              owner:
                description: Who to ask about it.
                type: string
              pod:
                description: Placement, volumes, security context and probes.
                properties:
                  annotations:
                    additionalProperties:
                      type: string
                    description: Annotations for the pods.
                    type: object
                  caBundle:
                    description: The certificate authorities to trust, in place of
                      the platform's default.
                    properties:
                      configMap:
                        type: string
                      key:
                        type: string
                    type: object
                  containerSecurityContext:
                    description: Fields set here replace those of the default, in
                      the user's image and in each plugin.
                    properties:
                      allowPrivilegeEscalation:
                        type: boolean
                      appArmorProfile:
                        properties:
                          localhostProfile:
                            type: string
                          type:
                            type: string
                        required:
                        - type
                        type: object
                      capabilities:
                        properties:
                          add:
                            items:
                              type: string
                            type: array
                          drop:
                            items:
                              type: string
                            type: array
                        type: object
                      privileged:
                        type: boolean
                      procMount:
                        type: string
                      readOnlyRootFilesystem:
                        type: boolean
                      runAsGroup:
                        format: int64
                        type: integer
                      runAsNonRoot:
                        type: boolean
                      runAsUser:
                        format: int64
                        type: integer
                      seLinuxOptions:
                        properties:
                          level:
                            type: string
                          role:
                            type: string
                          type:
                            type: string
                          user:
                            type: string
                        type: object
                      seccompProfile:
                        properties:
                          localhostProfile:
                            type: string
                          type:
                            type: string
                        required:
                        - type
                        type: object
                      windowsOptions:
                        properties:
                          gmsaCredentialSpec:
                            type: string
                          gmsaCredentialSpecName:
                            type: string
                          hostProcess:
                            type: boolean
                          runAsUserName:
                            type: string
                        type: object
                    type: object
                  imagePullSecrets:
                    description: As in a pod spec. The platform's defaults are added.
                    items:
                      properties:
                        name:
                          type: string
                      required:
                      - name
                      type: object
                    type: array
                  labels:
                    additionalProperties:
                      type: string
                    description: Labels for the pods.
                    type: object
                  livenessProbe:
                    description: For the main container.
                    properties:
                      exec:
                        properties:
                          command:
                            items:
                              type: string
                            type: array
                        type: object
                      failureThreshold:
                        format: int32
                        type: integer
                      grpc:
                        properties:
                          port:
                            format: int32
                            type: integer
                          service:
                            type: string
                        required:
                        - port
                        type: object
                      httpGet:
                        properties:
                          host:
                            type: string
                          httpHeaders:
                            items:
                              properties:
                                name:
                                  type: string
                                value:
                                  type: string
                              required:
                              - name
                              - value
                              type: object
                            type: array
                          path:
                            type: string
                          port:
                            x-kubernetes-int-or-string: true
                          scheme:
                            type: string
                        required:
                        - port
                        type: object
                      initialDelaySeconds:
                        format: int32
                        type: integer
                      periodSeconds:
                        format: int32
                        type: integer
                      successThreshold:
                        format: int32
                        type: integer
                      tcpSocket:
                        properties:
                          host:
                            type: string
                          port:
                            x-kubernetes-int-or-string: true
                        required:
                        - port
                        type: object
                      terminationGracePeriodSeconds:
                        format: int64
                        type: integer
                      timeoutSeconds:
                        format: int32
                        type: integer
                    type: object
                  nodeSelector:
                    additionalProperties:
                      type: string
                    description: As in a pod spec.
                    type: object
                  priorityClassName:
                    description: As in a pod spec. An empty name turns the platform's
                      default off.
                    type: string
                  readinessProbe:
                    description: For the main container.
                    properties:
                      exec:
                        properties:
                          command:
                            items:
                              type: string
                            type: array
                        type: object
                      failureThreshold:
                        format: int32
                        type: integer
                      grpc:
                        properties:
                          port:
                            format: int32
                            type: integer
                          service:
                            type: string
                        required:
                        - port
                        type: object
                      httpGet:
                        properties:
                          host:
                            type: string
                          httpHeaders:
                            items:
                              properties:
                                name:
                                  type: string
                                value:
                                  type: string
                              required:
                              - name
                              - value
                              type: object
                            type: array
                          path:
                            type: string
                          port:
                            x-kubernetes-int-or-string: true
                          scheme:
                            type: string
                        required:
                        - port
                        type: object
                      initialDelaySeconds:
                        format: int32
                        type: integer
                      periodSeconds:
                        format: int32
                        type: integer
                      successThreshold:
                        format: int32
                        type: integer
                      tcpSocket:
                        properties:
                          host:
                            type: string
                          port:
                            x-kubernetes-int-or-string: true
                        required:
                        - port
                        type: object
                      terminationGracePeriodSeconds:
                        format: int64
                        type: integer
                      timeoutSeconds:
                        format: int32
                        type: integer
                    type: object
                  securityContext:
                    description: Fields set here replace those of the default, which
                      meets the restricted standard as user 65532.
                    properties:
                      appArmorProfile:
                        properties:
                          localhostProfile:
                            type: string
                          type:
                            type: string
                        required:
                        - type
                        type: object
                      fsGroup:
                        format: int64
                        type: integer
                      fsGroupChangePolicy:
                        type: string
                      runAsGroup:
                        format: int64
                        type: integer
                      runAsNonRoot:
                        type: boolean
                      runAsUser:
                        format: int64
                        type: integer
                      seLinuxChangePolicy:
                        type: string
                      seLinuxOptions:
                        properties:
                          level:
                            type: string
                          role:
                            type: string
                          type:
                            type: string
                          user:
                            type: string
                        type: object
                      seccompProfile:
                        properties:
                          localhostProfile:
                            type: string
                          type:
                            type: string
                        required:
                        - type
                        type: object
                      supplementalGroups:
                        items:
                          format: int64
                          type: integer
                        type: array
                      supplementalGroupsPolicy:
                        type: string
                      sysctls:
                        items:
                          properties:
                            name:
                              type: string
                            value:
                              type: string
                          required:
                          - name
                          - value
                          type: object
                        type: array
                      windowsOptions:
                        properties:
                          gmsaCredentialSpec:
                            type: string
                          gmsaCredentialSpecName:
                            type: string
                          hostProcess:
                            type: boolean
                          runAsUserName:
                            type: string
                        type: object
                    type: object
                  startupProbe:
                    description: For the main container.
                    properties:
                      exec:
                        properties:
                          command:
                            items:
                              type: string
                            type: array
                        type: object
                      failureThreshold:
                        format: int32
                        type: integer
                      grpc:
                        properties:
                          port:
                            format: int32
                            type: integer
                          service:
                            type: string
                        required:
                        - port
                        type: object
                      httpGet:
                        properties:
                          host:
                            type: string
                          httpHeaders:
                            items:
                              properties:
                                name:
                                  type: string
                                value:
                                  type: string
                              required:
                              - name
                              - value
                              type: object
                            type: array
                          path:
                            type: string
                          port:
                            x-kubernetes-int-or-string: true
                          scheme:
                            type: string
                        required:
                        - port
                        type: object
                      initialDelaySeconds:
                        format: int32
                        type: integer
                      periodSeconds:
                        format: int32
                        type: integer
                      successThreshold:
                        format: int32
                        type: integer
                      tcpSocket:
                        properties:
                          host:
                            type: string
                          port:
                            x-kubernetes-int-or-string: true
                        required:
                        - port
                        type: object
                      terminationGracePeriodSeconds:
                        format: int64
                        type: integer
                      timeoutSeconds:
                        format: int32
                        type: integer
                    type: object
                  terminationGracePeriodSeconds:
                    description: How long a pod has to stop after SIGTERM. Defaults
                      to 30.
                    format: int64
                    minimum: 0
                    type: integer
                  tolerations:
                    description: As in a pod spec.
                    items:
                      properties:
                        effect:
                          type: string
                        key:
                          type: string
                        operator:
                          type: string
                        tolerationSeconds:
                          format: int64
                          type: integer
                        value:
                          type: string
                      type: object
                    type: array
                  volumeMounts:
                    description: Mounted in the main container and in each plugin.
                    items:
                      properties:
                        mountPath:
                          type: string
                        mountPropagation:
                          type: string
                        name:
                          type: string
                        readOnly:
                          type: boolean
                        recursiveReadOnly:
                          type: string
                        subPath:
                          type: string
                        subPathExpr:
                          type: string
                      required:
                      - mountPath
                      - name
                      type: object
                    type: array
                  volumes:
                    description: As in a pod spec.
                    items:
                      properties:
                        awsElasticBlockStore:
                          properties:
                            fsType:
                              type: string
                            partition:
                              format: int32
                              type: integer
                            readOnly:
                              type: boolean
                            volumeID:
                              type: string
                          required:
                          - volumeID
                          type: object
                        azureDisk:
                          properties:
                            cachingMode:
                              type: string
                            diskName:
                              type: string
                            diskURI:
                              type: string
                            fsType:
                              type: string
                            kind:
                              type: string
                            readOnly:
                              type: boolean
                          required:
                          - diskName
                          - diskURI
                          type: object
                        azureFile:
                          properties:
                            readOnly:
                              type: boolean
                            secretName:
                              type: string
                            shareName:
                              type: string
                          required:
                          - secretName
                          - shareName
                          type: object
                        cephfs:
                          properties:
                            monitors:
                              items:
                                type: string
                              type: array
                            path:
                              type: string
                            readOnly:
                              type: boolean
                            secretFile:
                              type: string
                            secretRef:
                              properties:
                                name:
                                  type: string
                              required:
                              - name
                              type: object
                            user:
                              type: string
                          required:
                          - monitors
                          type: object
                        cinder:
                          properties:
                            fsType:
                              type: string
                            readOnly:
                              type: boolean
                            secretRef:
                              properties:
                                name:
                                  type: string
                              required:
                              - name
                              type: object
                            volumeID:
                              type: string
                          required:
                          - volumeID
                          type: object
                        configMap:
                          properties:
                            defaultMode:
                              format: int32
                              type: integer
                            items:
                              items:
                                properties:
                                  key:
                                    type: string
                                  mode:
                                    format: int32
                                    type: integer
                                  path:
                                    type: string
                                required:
                                - key
                                - path
                                type: object
                              type: array
                            name:
                              type: string
                            optional:
                              type: boolean
                          required:
                          - name
                          type: object
                        csi:
                          properties:
                            driver:
                              type: string
                            fsType:
                              type: string
                            nodePublishSecretRef:
                              properties:
                                name:
                                  type: string
                              required:
                              - name
                              type: object
                            readOnly:
                              type: boolean
                            volumeAttributes:
                              additionalProperties:
                                type: string
                              type: object
                          required:
                          - driver
                          type: object
                        downwardAPI:
                          properties:
                            defaultMode:
                              format: int32
                              type: integer
                            items:
                              items:
                                properties:
                                  fieldRef:
                                    properties:
                                      apiVersion:
                                        type: string
                                      fieldPath:
                                        type: string
                                    required:
                                    - fieldPath
                                    type: object
                                  mode:
                                    format: int32
                                    type: integer
                                  path:
                                    type: string
                                  resourceFieldRef:
                                    properties:
                                      containerName:
                                        type: string
                                      divisor:
                                        x-kubernetes-int-or-string: true
                                      resource:
                                        type: string
                                    required:
                                    - resource
                                    type: object
                                required:
                                - path
                                type: object
                              type: array
                          type: object
                        emptyDir:
                          properties:
                            medium:
                              type: string
                            sizeLimit:
                              x-kubernetes-int-or-string: true
                          type: object
                        ephemeral:
                          properties:
                            volumeClaimTemplate:
                              properties:
                                metadata:
                                  properties:
                                    annotations:
                                      additionalProperties:
                                        type: string
                                      type: object
                                    creationTimestamp:
                                      format: date-time
                                      type: string
                                    deletionGracePeriodSeconds:
                                      format: int64
                                      type: integer
                                    deletionTimestamp:
                                      format: date-time
                                      type: string
                                    finalizers:
                                      items:
                                        type: string
                                      type: array
                                    generateName:
                                      type: string
                                    generation:
                                      format: int64
                                      type: integer
                                    labels:
                                      additionalProperties:
                                        type: string
                                      type: object
                                    managedFields:
                                      items:
                                        properties:
                                          apiVersion:
                                            type: string
                                          fieldsType:
                                            type: string
                                          fieldsV1:
                                            type: object
                                          manager:
                                            type: string
                                          operation:
                                            type: string
                                          subresource:
                                            type: string
                                          time:
                                            format: date-time
                                            type: string
                                        type: object
                                      type: array
                                    name:
                                      type: string
                                    namespace:
                                      type: string
                                    ownerReferences:
                                      items:
                                        properties:
                                          apiVersion:
                                            type: string
                                          blockOwnerDeletion:
                                            type: boolean
                                          controller:
                                            type: boolean
                                          kind:
                                            type: string
                                          name:
                                            type: string
                                          uid:
                                            type: string
                                        required:
                                        - apiVersion
                                        - kind
                                        - name
                                        - uid
                                        type: object
                                      type: array
                                    resourceVersion:
                                      type: string
                                    selfLink:
                                      type: string
                                    uid:
                                      type: string
                                  type: object
                                spec:
                                  properties:
                                    accessModes:
                                      items:
                                        type: string
                                      type: array
                                    dataSource:
                                      properties:
                                        apiGroup:
                                          type: string
                                        kind:
                                          type: string
                                        name:
                                          type: string
                                      required:
                                      - kind
                                      - name
                                      type: object
                                    dataSourceRef:
                                      properties:
                                        apiGroup:
                                          type: string
                                        kind:
                                          type: string
                                        name:
                                          type: string
                                        namespace:
                                          type: string
                                      required:
                                      - kind
                                      - name
                                      type: object
                                    resources:
                                      properties:
                                        limits:
                                          additionalProperties:
                                            x-kubernetes-int-or-string: true
                                          type: object
                                        requests:
                                          additionalProperties:
                                            x-kubernetes-int-or-string: true
                                          type: object
                                      type: object
                                    selector:
                                      properties:
                                        matchExpressions:
                                          items:
                                            properties:
                                              key:
                                                type: string
                                              operator:
                                                type: string
                                              values:
                                                items:
                                                  type: string
                                                type: array
                                            required:
                                            - key
                                            - operator
                                            type: object
                                          type: array
                                        matchLabels:
                                          additionalProperties:
                                            type: string
                                          type: object
                                      type: object
                                    storageClassName:
                                      type: string
                                    volumeAttributesClassName:
                                      type: string
                                    volumeMode:
                                      type: string
                                    volumeName:
                                      type: string
                                  type: object
                              required:
                              - spec
                              type: object
                          type: object
                        fc:
                          properties:
                            fsType:
                              type: string
                            lun:
                              format: int32
                              type: integer
                            readOnly:
                              type: boolean
                            targetWWNs:
                              items:
                                type: string
                              type: array
                            wwids:
                              items:
                                type: string
                              type: array
                          type: object
                        flexVolume:
                          properties:
                            driver:
                              type: string
                            fsType:
                              type: string
                            options:
                              additionalProperties:
                                type: string
                              type: object
                            readOnly:
                              type: boolean
                            secretRef:
                              properties:
                                name:
                                  type: string
                              required:
                              - name
                              type: object
                          required:
                          - driver
                          type: object
                        flocker:
                          properties:
                            datasetName:
                              type: string
                            datasetUUID:
                              type: string
                          type: object
                        gcePersistentDisk:
                          properties:
                            fsType:
                              type: string
                            partition:
                              format: int32
                              type: integer
                            pdName:
                              type: string
                            readOnly:
                              type: boolean
                          required:
                          - pdName
                          type: object
                        gitRepo:
                          properties:
                            directory:
                              type: string
                            repository:
                              type: string
                            revision:
                              type: string
                          required:
                          - repository
                          type: object
                        glusterfs:
                          properties:
                            endpoints:
                              type: string
                            path:
                              type: string
                            readOnly:
                              type: boolean
                          required:
                          - endpoints
                          - path
                          type: object
                        hostPath:
                          properties:
                            path:
                              type: string
                            type:
                              type: string
                          required:
                          - path
                          type: object
                        image:
                          properties:
                            pullPolicy:
                              type: string
                            reference:
                              type: string
                          type: object
                        iscsi:
                          properties:
                            chapAuthDiscovery:
                              type: boolean
                            chapAuthSession:
                              type: boolean
                            fsType:
                              type: string
                            initiatorName:
                              type: string
                            iqn:
                              type: string
                            iscsiInterface:
                              type: string
                            lun:
                              format: int32
                              type: integer
                            portals:
                              items:
                                type: string
                              type: array
                            readOnly:
                              type: boolean
                            secretRef:
                              properties:
                                name:
                                  type: string
                              required:
                              - name
                              type: object
                            targetPortal:
                              type: string
                          required:
                          - iqn
                          - lun
                          - targetPortal
                          type: object
                        name:
                          type: string
                        nfs:
                          properties:
                            path:
                              type: string
                            readOnly:
                              type: boolean
                            server:
                              type: string
                          required:
                          - path
                          - server
                          type: object
                        persistentVolumeClaim:
                          properties:
                            claimName:
                              type: string
                            readOnly:
                              type: boolean
                          required:
                          - claimName
                          type: object
                        photonPersistentDisk:
                          properties:
                            fsType:
                              type: string
                            pdID:
                              type: string
                          required:
                          - pdID
                          type: object
                        portworxVolume:
                          properties:
                            fsType:
                              type: string
                            readOnly:
                              type: boolean
                            volumeID:
                              type: string
                          required:
                          - volumeID
                          type: object
                        projected:
                          properties:
                            defaultMode:
                              format: int32
                              type: integer
                            sources:
                              items:
                                properties:
                                  clusterTrustBundle:
                                    properties:
                                      labelSelector:
                                        properties:
                                          matchExpressions:
                                            items:
                                              properties:
                                                key:
                                                  type: string
                                                operator:
                                                  type: string
                                                values:
                                                  items:
                                                    type: string
                                                  type: array
                                              required:
                                              - key
                                              - operator
                                              type: object
                                            type: array
                                          matchLabels:
                                            additionalProperties:
                                              type: string
                                            type: object
                                        type: object
                                      name:
                                        type: string
                                      optional:
                                        type: boolean
                                      path:
                                        type: string
                                      signerName:
                                        type: string
                                    required:
                                    - path
                                    type: object
                                  configMap:
                                    properties:
                                      items:
                                        items:
                                          properties:
                                            key:
                                              type: string
                                            mode:
                                              format: int32
                                              type: integer
                                            path:
                                              type: string
                                          required:
                                          - key
                                          - path
                                          type: object
                                        type: array
                                      name:
                                        type: string
                                      optional:
                                        type: boolean
                                    required:
                                    - name
                                    type: object
                                  downwardAPI:
                                    properties:
                                      items:
                                        items:
                                          properties:
                                            fieldRef:
                                              properties:
                                                apiVersion:
                                                  type: string
                                                fieldPath:
                                                  type: string
                                              required:
                                              - fieldPath
                                              type: object
                                            mode:
                                              format: int32
                                              type: integer
                                            path:
                                              type: string
                                            resourceFieldRef:
                                              properties:
                                                containerName:
                                                  type: string
                                                divisor:
                                                  x-kubernetes-int-or-string: true
                                                resource:
                                                  type: string
                                              required:
                                              - resource
                                              type: object
                                          required:
                                          - path
                                          type: object
                                        type: array
                                    type: object
                                  podCertificate:
                                    properties:
                                      certificateChainPath:
                                        type: string
                                      credentialBundlePath:
                                        type: string
                                      keyPath:
                                        type: string
                                      keyType:
                                        type: string
                                      maxExpirationSeconds:
                                        format: int32
                                        type: integer
                                      signerName:
                                        type: string
                                      userAnnotations:
                                        additionalProperties:
                                          type: string
                                        type: object
                                    required:
                                    - keyType
                                    - signerName
                                    type: object
                                  secret:
                                    properties:
                                      items:
                                        items:
                                          properties:
                                            key:
                                              type: string
                                            mode:
                                              format: int32
                                              type: integer
                                            path:
                                              type: string
                                          required:
                                          - key
                                          - path
                                          type: object
                                        type: array
                                      name:
                                        type: string
                                      optional:
                                        type: boolean
                                    required:
                                    - name
                                    type: object
                                  serviceAccountToken:
                                    properties:
                                      audience:
                                        type: string
                                      expirationSeconds:
                                        format: int64
                                        type: integer
                                      path:
                                        type: string
                                    required:
                                    - path
                                    type: object
                                type: object
                              type: array
                          type: object
                        quobyte:
                          properties:
                            group:
                              type: string
                            readOnly:
                              type: boolean
                            registry:
                              type: string
                            tenant:
                              type: string
                            user:
                              type: string
                            volume:
                              type: string
                          required:
                          - registry
                          - volume
                          type: object
                        rbd:
                          properties:
                            fsType:
                              type: string
                            image:
                              type: string
                            keyring:
                              type: string
                            monitors:
                              items:
                                type: string
                              type: array
                            pool:
                              type: string
                            readOnly:
                              type: boolean
                            secretRef:
                              properties:
                                name:
                                  type: string
                              required:
                              - name
                              type: object
                            user:
                              type: string
                          required:
                          - image
                          - monitors
                          type: object
                        scaleIO:
                          properties:
                            fsType:
                              type: string
                            gateway:
                              type: string
                            protectionDomain:
                              type: string
                            readOnly:
                              type: boolean
                            secretRef:
                              properties:
                                name:
                                  type: string
                              required:
                              - name
                              type: object
                            sslEnabled:
                              type: boolean
                            storageMode:
                              type: string
                            storagePool:
                              type: string
                            system:
                              type: string
                            volumeName:
                              type: string
                          required:
                          - gateway
                          - secretRef
                          - system
                          type: object
                        secret:
                          properties:
                            defaultMode:
                              format: int32
                              type: integer
                            items:
                              items:
                                properties:
                                  key:
                                    type: string
                                  mode:
                                    format: int32
                                    type: integer
                                  path:
                                    type: string
                                required:
                                - key
                                - path
                                type: object
                              type: array
                            optional:
                              type: boolean
                            secretName:
                              type: string
                          type: object
                        storageos:
                          properties:
                            fsType:
                              type: string
                            readOnly:
                              type: boolean
                            secretRef:
                              properties:
                                name:
                                  type: string
                              required:
                              - name
                              type: object
                            volumeName:
                              type: string
                            volumeNamespace:
                              type: string
                          type: object
                        vsphereVolume:
                          properties:
                            fsType:
                              type: string
                            storagePolicyID:
                              type: string
                            storagePolicyName:
                              type: string
                            volumePath:
                              type: string
                          required:
                          - volumePath
                          type: object
                      required:
                      - name
                      type: object
                    type: array
                type: object
              replicas:
                description: Workers in streaming mode. Defaults to 1.
                maximum: 100
                minimum: 1
                type: integer
              resources:
                description: Requests and limits for the main container, and for each
                  plugin.
                properties:
                  cpu:
                    description: Such as `500m` or `2`.
                    x-kubernetes-int-or-string: true
                  ephemeralStorage:
                    description: Such as `1Gi`.
                    x-kubernetes-int-or-string: true
                  memory:
                    description: Such as `512Mi`.
                    x-kubernetes-int-or-string: true
                type: object
              retry:
                description: Try a failed run again. Without this, a run has one attempt.
                properties:
                  maxAttempts:
                    description: Attempts in all, the first included. Defaults to
                      3.
                    maximum: 100
                    minimum: 1
                    type: integer
                  maxInterval:
                    description: The longest wait. Defaults to 10m, or to `minInterval`
                      if that is longer.
                    maxLength: 32
                    pattern: ^(0|(([0-9]+(\.[0-9]*)?|\.[0-9]+)(ns|us|µs|ms|s|m|h|d))+)$
                    type: string
                  minInterval:
                    description: The wait after the first failure. Defaults to 10s.
                    maxLength: 32
                    pattern: ^(0|(([0-9]+(\.[0-9]*)?|\.[0-9]+)(ns|us|µs|ms|s|m|h|d))+)$
                    type: string
                  strategy:
                    description: How the wait between attempts grows.
                    enum:
                    - exponential
                    - fixed
                    type: string
                type: object
              runtime:
                description: 'What does the work: CloudQuery plugins from the Connectors,
                  or your own image.'
                enum:
                - cloudquery
                - generic-go
                - generic-python
                - dbt
                type: string
              serviceAccountName:
                description: The pods' service account. Without one, no token is mounted.
                type: string
              stallTimeout:
                description: A batch sync with only built-in connectors fails once
                  nothing has moved for this long. Defaults to 10m.
                maxLength: 32
                pattern: ^(0|(([0-9]+(\.[0-9]*)?|\.[0-9]+)(ns|us|µs|ms|s|m|h|d))+)$
                type: string
              startTimeout:
                description: How long a pod may take to start. Defaults to 10m.
                maxLength: 32
                pattern: ^(0|(([0-9]+(\.[0-9]*)?|\.[0-9]+)(ns|us|µs|ms|s|m|h|d))+)$
                type: string
              suspend:
                description: Start no new run, and scale a stream to zero. A run under
                  way finishes.
                type: boolean
              timeout:
                description: How long one attempt may take. Defaults to 30m, or for
                  a sync with only built-in connectors, to no limit.
                maxLength: 32
                pattern: ^(0|(([0-9]+(\.[0-9]*)?|\.[0-9]+)(ns|us|µs|ms|s|m|h|d))+)$
                type: string
              trigger:
                description: When it runs. Without one, a batch Transform runs once,
                  and again whenever its spec changes.
                properties:
                  onChange:
                    description: Options for the policy on-change.
                    properties:
                      minInterval:
                        description: The least time from the start of one run to the
                          start of an on-change run.
                        maxLength: 32
                        pattern: ^(0|(([0-9]+(\.[0-9]*)?|\.[0-9]+)(ns|us|µs|ms|s|m|h|d))+)$
                        type: string
                      when:
                        description: Which inputs must have changed.
                        enum:
                        - any
                        - all
                        type: string
                    type: object
                  policies:
                    description: The policies to combine, for the policy composite.
                    items:
                      description: What starts a run.
                      enum:
                      - schedule
                      - on-change
                      - manual
                      - composite
                      type: string
                    maxItems: 8
                    type: array
                  policy:
                    description: What starts a run. A manual request works under every
                      policy.
                    enum:
                    - schedule
                    - on-change
                    - manual
                    - composite
                    type: string
                  schedule:
                    description: The times to run at, for the policy schedule.
                    properties:
                      cron:
                        description: Five fields (minute, hour, day of month, month,
                          day of week), or `@daily` and the like.
                        maxLength: 256
                        minLength: 1
                        type: string
                      startingDeadline:
                        description: Skip a slot that cannot start within this long.
                          By default a late slot still runs.
                        maxLength: 32
                        pattern: ^(0|(([0-9]+(\.[0-9]*)?|\.[0-9]+)(ns|us|µs|ms|s|m|h|d))+)$
                        type: string
                      suspend:
                        description: Hold scheduled runs. Other causes still start
                          runs.
                        type: boolean
                      timezone:
                        description: An IANA time zone. Defaults to UTC.
                        maxLength: 64
                        type: string
                    required:
                    - cron
                    type: object
                required:
                - policy
                type: object
                x-kubernetes-validations:
                - fieldPath: .schedule
                  message: the policy schedule needs a schedule
                  rule: self.policy != 'schedule' || has(self.schedule)
                - fieldPath: .policies
                  message: the policy composite needs policies, such as [schedule,
                    on-change]
                  rule: self.policy != 'composite' || (has(self.policies) && size(self.policies)
                    > 0)
                - fieldPath: .schedule
                  message: the policy schedule needs a schedule
                  rule: self.policy != 'composite' || !has(self.policies) || !('schedule'
                    in self.policies) || has(self.schedule)
                - fieldPath: .policies
                  message: composite cannot hold itself
                  rule: '!has(self.policies) || !(''composite'' in self.policies)'
              verify:
                description: Compare a sync's outputs with its source, on a schedule.
                properties:
                  schedule:
                    description: The times to compare at.
                    properties:
                      cron:
                        description: Five fields (minute, hour, day of month, month,
                          day of week), or `@daily` and the like.
                        maxLength: 256
                        minLength: 1
                        type: string
                      startingDeadline:
                        description: Skip a slot that cannot start within this long.
                          By default a late slot still runs.
                        maxLength: 32
                        pattern: ^(0|(([0-9]+(\.[0-9]*)?|\.[0-9]+)(ns|us|µs|ms|s|m|h|d))+)$
                        type: string
                      suspend:
                        description: Hold scheduled runs. Other causes still start
                          runs.
                        type: boolean
                      timezone:
                        description: An IANA time zone. Defaults to UTC.
                        maxLength: 64
                        type: string
                    required:
                    - cron
                    type: object
                  timeout:
                    description: How long one comparison may take. Defaults to 6h.
                    maxLength: 32
                    pattern: ^(0|(([0-9]+(\.[0-9]*)?|\.[0-9]+)(ns|us|µs|ms|s|m|h|d))+)$
                    type: string
                required:
                - schedule
                type: object
            required:
            - inputs
            - outputs
            - runtime
            type: object
            x-kubernetes-validations:
            - fieldPath: .image
              message: this runtime needs an image
              rule: self.runtime == 'cloudquery' || has(self.image)
          status:
            default:
              observedGeneration: -1
            description: A Transform's runs, and why it waits.
            properties:
              active:
                description: Runs under way.
                items:
                  description: 'One attempt of a run: one Job.'
                  properties:
                    attempt:
                      description: Counts the run's attempts, from 1.
                      minimum: 0
                      type: integer
                    bytes:
                      description: Bytes written, if the run reported them.
                      format: int64
                      type: integer
                    cause:
                      description: What started the run. It also covers whatever else
                        was due.
                      enum:
                      - schedule
                      - on-change
                      - manual
                      - spec
                      - backfill
                      type: string
                    evictions:
                      description: How often the run has started again after an eviction,
                        which counts no attempt.
                      minimum: 0
                      type: integer
                    finishedAt:
                      description: When the attempt ended.
                      type: string
                    id:
                      description: The name of the run's first Job, which all its
                        attempts share as `DK_RUN_ID`.
                      type: string
                    job:
                      description: This attempt's Job.
                      type: string
                    message:
                      description: The error, what holds up the start, or notes on
                        a success.
                      type: string
                    number:
                      description: Counts the Transform's Jobs, from 1.
                      format: int64
                      type: integer
                    outputs:
                      description: The rows of each output, if it has from 2 to 20.
                        `rows` is their sum.
                      items:
                        description: What a run wrote to one of its outputs.
                        properties:
                          dataset:
                            description: The output's name.
                            type: string
                          rows:
                            description: The rows written to it.
                            format: int64
                            type: integer
                        required:
                        - dataset
                        - rows
                        type: object
                      type: array
                    phase:
                      description: How far it has come, or how it ended.
                      enum:
                      - Starting
                      - Running
                      - Stopping
                      - Retrying
                      - Succeeded
                      - Failed
                      - Cancelled
                      type: string
                    reason:
                      description: Why it ended, in one word.
                      type: string
                    request:
                      description: The run-requested value that it answers.
                      type: string
                    retryAt:
                      description: When the next attempt is due.
                      type: string
                    rows:
                      description: Rows written, if the run reported them.
                      format: int64
                      type: integer
                    slot:
                      description: The cron slot that it runs for.
                      type: string
                    startedAt:
                      description: When the Job was made.
                      type: string
                    stores:
                      description: The Stores that it counts against while under way,
                        as `<namespace>/<name>`.
                      items:
                        type: string
                      type: array
                  required:
                  - attempt
                  - cause
                  - id
                  - job
                  - number
                  - phase
                  - startedAt
                  type: object
                type: array
              backfill:
                description: The progress of the requested backfill.
                properties:
                  failed:
                    description: Slots that failed or were cancelled.
                    minimum: 0
                    type: integer
                  failedSlots:
                    description: The first 20 of those.
                    items:
                      type: string
                    type: array
                  lastSlot:
                    description: The last slot that was started.
                    type: string
                  message:
                    description: Why the request was refused.
                    type: string
                  phase:
                    description: How far it has come.
                    enum:
                    - Running
                    - Completed
                    - Stopped
                    - Refused
                    type: string
                  request:
                    description: The value of the annotation.
                    type: string
                  run:
                    description: The id of the run under way.
                    type: string
                  schedule:
                    description: The schedule that all its slots so far were taken
                      from. It is unset if that was edited meanwhile.
                    properties:
                      cron:
                        description: Five fields (minute, hour, day of month, month,
                          day of week), or `@daily` and the like.
                        maxLength: 256
                        minLength: 1
                        type: string
                      startingDeadline:
                        description: Skip a slot that cannot start within this long.
                          By default a late slot still runs.
                        maxLength: 32
                        pattern: ^(0|(([0-9]+(\.[0-9]*)?|\.[0-9]+)(ns|us|µs|ms|s|m|h|d))+)$
                        type: string
                      suspend:
                        description: Hold scheduled runs. Other causes still start
                          runs.
                        type: boolean
                      timezone:
                        description: An IANA time zone. Defaults to UTC.
                        maxLength: 64
                        type: string
                    required:
                    - cron
                    type: object
                  succeeded:
                    description: Slots that succeeded.
                    minimum: 0
                    type: integer
                  total:
                    description: Slots in the range.
                    minimum: 0
                    type: integer
                  until:
                    description: The end of the range, or the time of the request
                      if that is earlier.
                    type: string
                required:
                - failed
                - phase
                - request
                - succeeded
                - total
                type: object
              changedSince:
                description: Since when changed inputs have waited for upstream Transforms.
                type: string
              checked:
                additionalProperties:
                  description: How the rows of one run fared under a DataSet's checks.
                  properties:
                    at:
                      description: When it ended.
                      type: string
                    digest:
                      description: A hash of the checks that were judged.
                      type: string
                    failures:
                      description: The checks that were not met.
                      items:
                        description: A check that a run's rows did not meet.
                        properties:
                          check:
                            description: Which check.
                            enum:
                            - required
                            - unique
                            - values
                            - min
                            - max
                            - minRows
                            - maxShrink
                            type: string
                          column:
                            description: The column that has the check.
                            type: string
                          keys:
                            description: The keys of a few of the rows, with pii values
                              masked.
                            items:
                              type: string
                            type: array
                          least:
                            description: For minRows and maxShrink, the fewest rows
                              that would have passed.
                            minimum: 0
                            type: integer
                          rows:
                            description: How many rows broke it. For minRows and maxShrink,
                              how many the run had.
                            minimum: 0
                            type: integer
                          table:
                            description: The table, if the DataSet has several.
                            type: string
                        required:
                        - check
                        - rows
                        type: object
                      type: array
                    incomplete:
                      description: 'Other checks may not have been met either: the
                        run ended early, or the list was too long.'
                      type: boolean
                    run:
                      description: The run, or the Deployment of a stream.
                      type: string
                    uid:
                      description: A short hash of the DataSet's uid.
                      type: string
                  required:
                  - at
                  - digest
                  - run
                  - uid
                  type: object
                description: How the checks of each output last went. DataSets show
                  it.
                type: object
              commits:
                additionalProperties:
                  description: How far the commits of one worker of a stream have
                    been counted.
                  properties:
                    changes:
                      additionalProperties:
                        format: int64
                        type: integer
                      description: 'By DataSet: those that changed it.'
                      type: object
                    startedAt:
                      description: When the process that made them began.
                      type: string
                  type: object
                description: 'For each pod of a streaming sync: the commits that have
                  been counted.'
                type: object
              compressedRuns:
                description: Older attempts than those of `history`, compressed. `kubectl
                  dk runs` shows them.
                type: string
              conditions:
                description: Ready means valid and resolved, however the last run
                  went. Also Compliant and Verified, and for a stream Available and
                  Committing.
                items:
                  description: One fact about an object, in the usual form of Kubernetes.
                  properties:
                    lastTransitionTime:
                      description: When `status` last changed.
                      type: string
                    message:
                      default: ""
                      description: Why, and the fix.
                      type: string
                    observedGeneration:
                      description: The generation that it describes.
                      format: int64
                      type: integer
                    reason:
                      description: Why, in one word.
                      type: string
                    status:
                      description: Whether it holds.
                      enum:
                      - "True"
                      - "False"
                      - Unknown
                      type: string
                    type:
                      description: What the condition is about.
                      type: string
                  required:
                  - lastTransitionTime
                  - reason
                  - status
                  - type
                  type: object
                type: array
              consumed:
                description: The slot, request, spec and revisions that need no further
                  run.
                properties:
                  request:
                    description: The last run-requested value.
                    type: string
                  revisions:
                    additionalProperties:
                      description: A counter of one object. The uid tells an object
                        from a later one of the same name.
                      properties:
                        count:
                          description: The counter's value.
                          format: int64
                          type: integer
                        uid:
                          description: A short hash of the object's uid.
                          type: string
                      required:
                      - count
                      - uid
                      type: object
                    description: Each input's revision at the last start.
                    type: object
                  slot:
                    description: The last cron slot that ran or was skipped.
                    type: string
                  spec:
                    description: A hash of the spec at the last start.
                    type: string
                type: object
              copiedUntil:
                description: 'For a sync with a window: the time that its runs have
                  copied up to. Backfills do not count.'
                type: string
              entrypoints:
                additionalProperties:
                  description: What is known of a plugin image that exited when it
                    was given `serve`.
                  enum:
                  - Trying
                  - Serves
                  - Crashes
                  type: string
                description: What is known of plugin images that exited when given
                  `serve`.
                type: object
              history:
                description: Attempts that have ended, newest first.
                items:
                  description: 'One attempt of a run: one Job.'
                  properties:
                    attempt:
                      description: Counts the run's attempts, from 1.
                      minimum: 0
                      type: integer
                    bytes:
                      description: Bytes written, if the run reported them.
                      format: int64
                      type: integer
                    cause:
                      description: What started the run. It also covers whatever else
                        was due.
                      enum:
                      - schedule
                      - on-change
                      - manual
                      - spec
                      - backfill
                      type: string
                    evictions:
                      description: How often the run has started again after an eviction,
                        which counts no attempt.
                      minimum: 0
                      type: integer
                    finishedAt:
                      description: When the attempt ended.
                      type: string
                    id:
                      description: The name of the run's first Job, which all its
                        attempts share as `DK_RUN_ID`.
                      type: string
                    job:
                      description: This attempt's Job.
                      type: string
                    message:
                      description: The error, what holds up the start, or notes on
                        a success.
                      type: string
                    number:
                      description: Counts the Transform's Jobs, from 1.
                      format: int64
                      type: integer
                    outputs:
                      description: The rows of each output, if it has from 2 to 20.
                        `rows` is their sum.
                      items:
                        description: What a run wrote to one of its outputs.
                        properties:
                          dataset:
                            description: The output's name.
                            type: string
                          rows:
                            description: The rows written to it.
                            format: int64
                            type: integer
                        required:
                        - dataset
                        - rows
                        type: object
                      type: array
                    phase:
                      description: How far it has come, or how it ended.
                      enum:
                      - Starting
                      - Running
                      - Stopping
                      - Retrying
                      - Succeeded
                      - Failed
                      - Cancelled
                      type: string
                    reason:
                      description: Why it ended, in one word.
                      type: string
                    request:
                      description: The run-requested value that it answers.
                      type: string
                    retryAt:
                      description: When the next attempt is due.
                      type: string
                    rows:
                      description: Rows written, if the run reported them.
                      format: int64
                      type: integer
                    slot:
                      description: The cron slot that it runs for.
                      type: string
                    startedAt:
                      description: When the Job was made.
                      type: string
                    stores:
                      description: The Stores that it counts against while under way,
                        as `<namespace>/<name>`.
                      items:
                        type: string
                      type: array
                  required:
                  - attempt
                  - cause
                  - id
                  - job
                  - number
                  - phase
                  - startedAt
                  type: object
                type: array
              jobCount:
                description: Jobs made so far. The next Job's name comes from it.
                format: int64
                type: integer
              lastRun:
                description: The attempt that ended last.
                properties:
                  attempt:
                    description: Counts the run's attempts, from 1.
                    minimum: 0
                    type: integer
                  bytes:
                    description: Bytes written, if the run reported them.
                    format: int64
                    type: integer
                  cause:
                    description: What started the run. It also covers whatever else
                      was due.
                    enum:
                    - schedule
                    - on-change
                    - manual
                    - spec
                    - backfill
                    type: string
                  evictions:
                    description: How often the run has started again after an eviction,
                      which counts no attempt.
                    minimum: 0
                    type: integer
                  finishedAt:
                    description: When the attempt ended.
                    type: string
                  id:
                    description: The name of the run's first Job, which all its attempts
                      share as `DK_RUN_ID`.
                    type: string
                  job:
                    description: This attempt's Job.
                    type: string
                  message:
                    description: The error, what holds up the start, or notes on a
                      success.
                    type: string
                  number:
                    description: Counts the Transform's Jobs, from 1.
                    format: int64
                    type: integer
                  outputs:
                    description: The rows of each output, if it has from 2 to 20.
                      `rows` is their sum.
                    items:
                      description: What a run wrote to one of its outputs.
                      properties:
                        dataset:
                          description: The output's name.
                          type: string
                        rows:
                          description: The rows written to it.
                          format: int64
                          type: integer
                      required:
                      - dataset
                      - rows
                      type: object
                    type: array
                  phase:
                    description: How far it has come, or how it ended.
                    enum:
                    - Starting
                    - Running
                    - Stopping
                    - Retrying
                    - Succeeded
                    - Failed
                    - Cancelled
                    type: string
                  reason:
                    description: Why it ended, in one word.
                    type: string
                  request:
                    description: The run-requested value that it answers.
                    type: string
                  retryAt:
                    description: When the next attempt is due.
                    type: string
                  rows:
                    description: Rows written, if the run reported them.
                    format: int64
                    type: integer
                  slot:
                    description: The cron slot that it runs for.
                    type: string
                  startedAt:
                    description: When the Job was made.
                    type: string
                  stores:
                    description: The Stores that it counts against while under way,
                      as `<namespace>/<name>`.
                    items:
                      type: string
                    type: array
                required:
                - attempt
                - cause
                - id
                - job
                - number
                - phase
                - startedAt
                type: object
              nextRun:
                description: The next cron slot.
                type: string
              observedGeneration:
                description: The generation that this status describes.
                format: int64
                type: integer
              produced:
                additionalProperties:
                  description: What a Transform last wrote to one DataSet.
                  properties:
                    changedAt:
                      description: When.
                      type: string
                    fingerprint:
                      description: Of those rows, in any order.
                      type: string
                    rows:
                      description: The rows that the last success wrote.
                      format: int64
                      type: integer
                    run:
                      description: The run that changed it.
                      type: string
                    success:
                      description: The value of `successCount` when the data last
                        changed.
                      format: int64
                      type: integer
                    syncedAt:
                      description: When a run last succeeded, changed data or not.
                      type: string
                    uid:
                      description: A short hash of the DataSet's uid.
                      type: string
                  required:
                  - changedAt
                  - run
                  - success
                  - syncedAt
                  - uid
                  type: object
                description: What successful runs wrote, by DataSet. DataSet revisions
                  follow it.
                type: object
              queuedSince:
                description: Since when a run has queued for a Store. It keeps the
                  run's place across a restart.
                type: string
              replication:
                description: The slot of a Transform that has `cloudquery.replication`.
                properties:
                  lagBytes:
                    description: The bytes of log that it is behind, and that the
                      server has to keep. Only large changes are reported.
                    format: int64
                    type: integer
                  message:
                    description: Why the lag is not known, or may be out of date.
                    type: string
                  slot:
                    description: The slot's name on the server.
                    type: string
                type: object
              schedule:
                description: The schedule in force.
                properties:
                  expression:
                    description: The cron expression and the time zone.
                    type: string
                  since:
                    description: Slots up to this time never count.
                    type: string
                  skipped:
                    description: The last slot that missed its `startingDeadline`.
                    type: string
                required:
                - expression
                - since
                type: object
              stream:
                description: The workers of a streaming Transform.
                properties:
                  readyReplicas:
                    description: Workers that are up to date and ready.
                    format: int32
                    type: integer
                  replicas:
                    description: Workers wanted.
                    format: int32
                    type: integer
                  restarts:
                    description: Restarts of the workers' containers.
                    format: int32
                    type: integer
                  startedAt:
                    description: Since when the stream has been meant to run.
                    type: string
                required:
                - readyReplicas
                - replicas
                - restarts
                type: object
              successCount:
                description: Runs that have succeeded, and the times that a stream
                  was found to have changed its outputs.
                format: int64
                type: integer
              summary:
                description: 'One line on the present: the run under way, the last
                  failure, or what is awaited.'
                type: string
              verification:
                description: The comparisons that `spec.verify` asks for.
                properties:
                  active:
                    description: The one under way.
                    properties:
                      finishedAt:
                        description: When it ended.
                        type: string
                      job:
                        description: Its Job, whose log has the keys of some rows
                          that differ.
                        type: string
                      message:
                        description: The counts, or the error.
                        type: string
                      result:
                        description: What a comparison came to.
                        enum:
                        - Equal
                        - Different
                        - Failed
                        - Unverifiable
                        type: string
                      startedAt:
                        description: When it began.
                        type: string
                    required:
                    - job
                    - startedAt
                    type: object
                  last:
                    description: The one that ended last.
                    properties:
                      finishedAt:
                        description: When it ended.
                        type: string
                      job:
                        description: Its Job, whose log has the keys of some rows
                          that differ.
                        type: string
                      message:
                        description: The counts, or the error.
                        type: string
                      result:
                        description: What a comparison came to.
                        enum:
                        - Equal
                        - Different
                        - Failed
                        - Unverifiable
                        type: string
                      startedAt:
                        description: When it began.
                        type: string
                    required:
                    - job
                    - startedAt
                    type: object
                  next:
                    description: The next time of the schedule.
                    type: string
                  request:
                    description: The last value of the annotation verify-requested
                      that was acted on.
                    type: string
                  schedule:
                    description: The cron expression and the time zone.
                    type: string
                  since:
                    description: Times of the schedule up to this one need no further
                      comparison.
                    type: string
                  waiting:
                    description: Why a comparison that is due has not started.
                    type: string
                required:
                - schedule
                - since
                type: object
              waiting:
                description: Why nothing is running, or why a run that is due has
                  not started.
                type: string
            type: object
        required:
        - spec
        title: Transform
        type: object
    served: true
    storage: true
    subresources:
      status: {}

---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  labels:
    app.kubernetes.io/instance: datakit-operator
    app.kubernetes.io/name: datakit-operator
    app.kubernetes.io/version: 0.1.0
  name: datakit-operator:datakit-system
rules:
  - apiGroups: [datakit.infoblox.dev]
    resources: [connectors]
    verbs: [get, list, watch, patch]
  - apiGroups: [datakit.infoblox.dev]
    resources: [connectors/status]
    verbs: [update, patch]
  - apiGroups: [""]
    resources: [nodes]
    verbs: [list]
  - apiGroups: [datakit.infoblox.dev]
    resources: [transforms, datasets, datasetgroups, stores]
    verbs: [get, list, watch, patch]
  - apiGroups: [datakit.infoblox.dev]
    resources: [transforms/status, datasets/status, datasetgroups/status, stores/status]
    verbs: [update, patch]
  - apiGroups: [batch]
    resources: [jobs]
    verbs: [get, list, watch, create, delete]
  - apiGroups: [apps]
    resources: [deployments]
    verbs: [get, list, watch, create, update, delete]
  - apiGroups: [""]
    resources: [pods]
    verbs: [list, watch, patch, delete]
  - apiGroups: [""]
    resources: [pods/log]
    verbs: [get]
  - apiGroups: [""]
    resources: [events]
    verbs: [list, watch]
  - apiGroups: [events.k8s.io]
    resources: [events]
    verbs: [create, patch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: datakit-operator:datakit-system:view
  labels:
    app.kubernetes.io/name: datakit-operator
    app.kubernetes.io/instance: "datakit-operator"
    app.kubernetes.io/version: "0.1.0"
    rbac.authorization.k8s.io/aggregate-to-view: "true"
rules:
  - apiGroups: [datakit.infoblox.dev]
    resources: [transforms, datasets, datasetgroups, stores, connectors]
    verbs: [get, list, watch]
---
# Connectors are left out: they choose the images that other teams' credentials are given to.
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRole
metadata:
  name: datakit-operator:datakit-system:edit
  labels:
    app.kubernetes.io/name: datakit-operator
    app.kubernetes.io/instance: "datakit-operator"
    app.kubernetes.io/version: "0.1.0"
    rbac.authorization.k8s.io/aggregate-to-edit: "true"
rules:
  - apiGroups: [datakit.infoblox.dev]
    resources: [transforms, datasets, datasetgroups, stores]
    verbs: [create, update, patch, delete, deletecollection]

---
apiVersion: rbac.authorization.k8s.io/v1
kind: ClusterRoleBinding
metadata:
  labels:
    app.kubernetes.io/instance: datakit-operator
    app.kubernetes.io/name: datakit-operator
    app.kubernetes.io/version: 0.1.0
  name: datakit-operator:datakit-system
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: ClusterRole
  name: datakit-operator:datakit-system
subjects:
  - kind: ServiceAccount
    name: datakit-operator
    namespace: "datakit-system"
---
apiVersion: rbac.authorization.k8s.io/v1
kind: Role
metadata:
  labels:
    app.kubernetes.io/instance: datakit-operator
    app.kubernetes.io/name: datakit-operator
    app.kubernetes.io/version: 0.1.0
  name: datakit-operator:datakit-system:lease
  namespace: datakit-system
rules:
  - apiGroups: [coordination.k8s.io]
    resources: [leases]
    verbs: [get, create, update, patch]
---
apiVersion: rbac.authorization.k8s.io/v1
kind: RoleBinding
metadata:
  labels:
    app.kubernetes.io/instance: datakit-operator
    app.kubernetes.io/name: datakit-operator
    app.kubernetes.io/version: 0.1.0
  name: datakit-operator:datakit-system:lease
  namespace: datakit-system
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: Role
  name: datakit-operator:datakit-system:lease
subjects:
  - kind: ServiceAccount
    name: datakit-operator
    namespace: "datakit-system"

---
apiVersion: v1
kind: Service
metadata:
  name: datakit-operator-metrics
  namespace: "datakit-system"
  labels:
    app.kubernetes.io/name: datakit-operator
    app.kubernetes.io/instance: "datakit-operator"
    app.kubernetes.io/version: "0.1.0"
spec:
  ipFamilyPolicy: PreferDualStack
  selector:
    app.kubernetes.io/name: datakit-operator
    app.kubernetes.io/instance: "datakit-operator"
  ports:
    - name: metrics
      port: 8080
      targetPort: http

---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: datakit-operator
  namespace: "datakit-system"
  labels:
    app.kubernetes.io/name: datakit-operator
    app.kubernetes.io/instance: "datakit-operator"
    app.kubernetes.io/version: "0.1.0"
spec:
  replicas: 2
  selector:
    matchLabels:
      app.kubernetes.io/name: datakit-operator
      app.kubernetes.io/instance: "datakit-operator"
  template:
    metadata:
      labels:
        app.kubernetes.io/instance: datakit-operator
        app.kubernetes.io/name: datakit-operator
        app.kubernetes.io/version: 0.1.0
    spec:
      serviceAccountName: datakit-operator
      enableServiceLinks: false
      securityContext:
        runAsGroup: 65532
        runAsNonRoot: true
        runAsUser: 65532
        seccompProfile:
          type: RuntimeDefault
      affinity:
        podAntiAffinity:
          preferredDuringSchedulingIgnoredDuringExecution:
            - weight: 100
              podAffinityTerm:
                topologyKey: kubernetes.io/hostname
                labelSelector:
                  matchLabels:
                    app.kubernetes.io/name: datakit-operator
                    app.kubernetes.io/instance: "datakit-operator"
      containers:
        - name: operator
          image: "datakit-operator:0.1.0"
          imagePullPolicy: IfNotPresent
          args:
            - --runner-image=datakit-operator:0.1.0
            - --lease-namespace=datakit-system
            - --lease-name=datakit-operator
            - --cell-prefix=dk-
            - --file-key-ref=auto
            - --fixed-user-ids=true
            - "--workload-defaults={\"annotations\":{},\"caBundle\":{\"configMap\":\"\",\"key\":\"ca-bundle.crt\"},\"env\":[],\"imagePullSecrets\":[],\"labels\":{},\"nodeSelector\":{},\"priorityClassName\":\"\",\"proxy\":{\"httpProxy\":\"\",\"httpsProxy\":\"\",\"noProxy\":\"\"},\"resources\":{},\"serviceAccountName\":\"\",\"tolerations\":[]}"
            - --watch-timeout=200s
            - --max-concurrent-writes=32
            - --log-format=json
            - --log-level=info
          env:
            - name: POD_NAME
              valueFrom:
                fieldRef:
                  fieldPath: metadata.name
          ports:
            - name: http
              containerPort: 8080
          livenessProbe:
            httpGet:
              path: /healthz
              port: http
            timeoutSeconds: 5
            failureThreshold: 6
          readinessProbe:
            httpGet:
              path: /readyz
              port: http
            periodSeconds: 3
            timeoutSeconds: 3
          resources:
            limits:
              memory: 512Mi
            requests:
              cpu: 50m
              memory: 64Mi
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
