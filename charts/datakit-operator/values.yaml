# The operator's image, which also runs inside workload pods as the runner.
image:
  repository: datakit-operator
  # Defaults to the chart's appVersion.
  tag: ""
  # Takes the place of the tag.
  digest: ""
  pullPolicy: IfNotPresent
imagePullSecrets: []

# One replica leads and the others stand by.
replicaCount: 2

crds:
  # Install and upgrade the CRDs with the release. Uninstalling keeps them, and so your objects.
  install: true

# The namespaces to serve, those of cells included. Empty means all of them.
watchNamespaces: []
# `cell: x` takes its Store from the namespace <cellPrefix>x.
cellPrefix: dk-
# What ${REGISTRY} stands for in an image.
registry: ""
# Whether pods use env[].valueFrom.fileKeyRef: auto, true or false.
fileKeyRef: auto
# Whether pods run as user 65532: auto, true or false. With false they name no user or group, for the cluster to
# assign them. auto is false on OpenShift.
fixedUserIds: auto
# Keep this below the idle timeout of any proxy in front of the API server.
watchTimeout: 200s
maxConcurrentWrites: 32
# Block the runs that break a governance rule, instead of only reporting them.
enforceGovernance: false

# For the pods of every Transform, which can override each. A change starts no batch run, and rolls the streams.
workloadDefaults:
  # For each container: requests and limits.
  resources: {}
  nodeSelector: {}
  tolerations: []
  priorityClassName: ""
  # This, the pull secrets and the CA bundle must exist in each namespace that has Transforms.
  serviceAccountName: ""
  imagePullSecrets: []
  labels: {}
  annotations: {}
  # As in a Transform's `env`.
  env: []
  # For a proxy with a login, set its variables under `env`, from a Secret.
  proxy:
    httpProxy: ""
    httpsProxy: ""
    # Loopback is added.
    noProxy: ""
  # Every authority to trust, public ones included: it replaces those of the images.
  caBundle:
    configMap: ""
    key: ca-bundle.crt

lineage:
  # Where OpenLineage events go. Empty sends none.
  endpoint: ""
  # A Secret, in the release's namespace, with the endpoint's API key.
  apiKeySecret:
    name: ""
    key: apiKey

log:
  format: json
  level: info

monitoring:
  # This and the rules need the Prometheus Operator's CRDs. `labels` are for its selectors.
  serviceMonitor:
    enabled: false
    interval: 30s
    labels: {}
  rules:
    enabled: false
    labels: {}
    # The names of alerts to leave out.
    disabled: []
    # The metrics' `job` label, if something other than the ServiceMonitor scrapes them.
    job: ""
  # A ConfigMap, for Grafana's sidecar to load.
  dashboard:
    enabled: false
    # Defaults to the release's.
    namespace: ""
    labels:
      grafana_dashboard: "1"

rbac:
  # Add the five kinds to the built-in view, edit and admin roles.
  aggregate: true

podDisruptionBudget:
  enabled: true

networkPolicy:
  # Admit only scrapes of the metrics port.
  enabled: false
  # Who may scrape, as NetworkPolicy peers. Empty means anyone.
  metricsFrom: []
  # Egress rules, which must admit the API server and any lineage endpoint. Empty limits nothing.
  egress: []

resources:
  requests:
    cpu: 50m
    memory: 64Mi
  limits:
    memory: 512Mi

podSecurityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  seccompProfile:
    type: RuntimeDefault

podAnnotations: {}
podLabels: {}
priorityClassName: ""
nodeSelector: {}
tolerations: []
# Empty prefers to keep the replicas on different nodes.
affinity: {}
