{{/* 55 characters leave room for the longest suffix. */}}
{{- define "datakit.name" -}}
{{- $name := ternary .Release.Name (printf "%s-%s" .Release.Name .Chart.Name) (contains .Chart.Name .Release.Name) -}}
{{- $name | trunc 55 | trimSuffix "-" -}}
{{- end }}

{{/* Cluster-wide objects of releases in different namespaces must not collide. */}}
{{- define "datakit.clusterName" -}}
{{ include "datakit.name" . }}:{{ .Release.Namespace }}
{{- end }}

{{/* The `job` label of this release's metrics. */}}
{{- define "datakit.job" -}}
{{ .Release.Namespace }}/{{ include "datakit.name" . }}
{{- end }}

{{- define "datakit.selector" -}}
app.kubernetes.io/name: {{ .Chart.Name }}
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "datakit.labels" -}}
{{ include "datakit.selector" . }}
app.kubernetes.io/version: {{ .Chart.AppVersion | quote }}
app.kubernetes.io/managed-by: {{ .Release.Service }}
{{- end }}

{{- define "datakit.metadata" -}}
name: {{ include "datakit.name" . }}
namespace: {{ .Release.Namespace | quote }}
labels:
  {{- include "datakit.labels" . | nindent 2 }}
{{- end }}

{{- define "datakit.image" -}}
{{- with .Values.image -}}
{{ .repository }}{{ if .digest }}@{{ .digest }}{{ else }}:{{ .tag | default $.Chart.AppVersion }}{{ end }}
{{- end -}}
{{- end }}

{{/* A role and its binding to the operator. Takes root, name, rules, and for a Role, namespace. */}}
{{- define "datakit.grant" -}}
{{- $kind := ternary "Role" "ClusterRole" (hasKey . "namespace") -}}
{{- $metadata := merge (pick . "name" "namespace") (dict "labels" (include "datakit.labels" .root | fromYaml)) }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}
metadata:
  {{- toYaml $metadata | nindent 2 }}
rules:
  {{- .rules | trim | nindent 2 }}
---
apiVersion: rbac.authorization.k8s.io/v1
kind: {{ $kind }}Binding
metadata:
  {{- toYaml $metadata | nindent 2 }}
roleRef:
  apiGroup: rbac.authorization.k8s.io
  kind: {{ $kind }}
  name: {{ .name }}
subjects:
  - kind: ServiceAccount
    name: {{ include "datakit.name" .root }}
    namespace: {{ .root.Release.Namespace | quote }}
{{- end }}

{{/* OpenShift gives each namespace a range of user ids, and refuses a pod that names another. */}}
{{- define "datakit.fixedUserIds" -}}
{{- $setting := toString (ternary .Values.fixedUserIds "auto" (hasKey .Values "fixedUserIds")) -}}
{{- ternary (not (.Capabilities.APIVersions.Has "security.openshift.io/v1")) $setting (eq $setting "auto") -}}
{{- end }}

{{- define "datakit.podSecurityContext" -}}
{{- $context := deepCopy (.Values.podSecurityContext | default dict) -}}
{{- if eq (include "datakit.fixedUserIds" .) "false" -}}
{{- range $field := list "runAsUser" "runAsGroup" -}}
{{- if eq (toString (get $context $field)) "65532" }}{{ $_ := unset $context $field }}{{ end -}}
{{- end -}}
{{- end -}}
{{- toYaml $context -}}
{{- end }}

{{/* Each $ is doubled, or Kubernetes would expand $(NAME) in the operator's argument. */}}
{{- define "datakit.workloadDefaults" -}}
{{- $defaults := .Values.workloadDefaults | default dict -}}
{{- if contains "@" (toJson ($defaults.proxy | default dict)) -}}
{{- fail "workloadDefaults.proxy: a login would show in every pod spec; set HTTPS_PROXY under workloadDefaults.env, from a Secret" -}}
{{- end -}}
{{- toJson $defaults | replace "$" "$$" -}}
{{- end }}
