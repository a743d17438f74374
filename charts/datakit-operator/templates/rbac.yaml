{{- define "datakit.rules.namespaced" }}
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
{{- end }}

{{- define "datakit.rules.clusterWide" }}
- apiGroups: [datakit.infoblox.dev]
  resources: [connectors]
  verbs: [get, list, watch, patch]
- apiGroups: [datakit.infoblox.dev]
  resources: [connectors/status]
  verbs: [update, patch]
- apiGroups: [""]
  resources: [nodes]
  verbs: [list]
{{- end }}

{{- define "datakit.rules.lease" }}
- apiGroups: [coordination.k8s.io]
  resources: [leases]
  verbs: [get, create, update, patch]
{{- end -}}

apiVersion: v1
kind: ServiceAccount
metadata:
  {{- include "datakit.metadata" . | nindent 2 }}

{{- $name := include "datakit.clusterName" . }}
{{- $namespaced := include "datakit.rules.namespaced" . }}
{{- $clusterWide := include "datakit.rules.clusterWide" . }}
{{- range .Values.watchNamespaces }}
{{- include "datakit.grant" (dict "root" $ "name" $name "namespace" . "rules" $namespaced) }}
{{- else }}
{{- $clusterWide = print $clusterWide $namespaced }}
{{- end }}
{{- include "datakit.grant" (dict "root" $ "name" $name "rules" $clusterWide) }}
{{- $lease := include "datakit.rules.lease" . }}
{{- include "datakit.grant" (dict "root" $ "name" (print $name ":lease") "namespace" .Release.Namespace "rules" $lease) }}
