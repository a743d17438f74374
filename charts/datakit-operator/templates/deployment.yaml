apiVersion: apps/v1
kind: Deployment
metadata:
  {{- include "datakit.metadata" . | nindent 2 }}
spec:
  replicas: {{ .Values.replicaCount }}
  selector:
    matchLabels:
      {{- include "datakit.selector" . | nindent 6 }}
  template:
    metadata:
      labels:
        {{- merge (include "datakit.labels" . | fromYaml) .Values.podLabels | toYaml | nindent 8 }}
      {{- with .Values.podAnnotations }}
      annotations:
        {{- toYaml . | nindent 8 }}
      {{- end }}
    spec:
      serviceAccountName: {{ include "datakit.name" . }}
      enableServiceLinks: false
      securityContext:
        {{- include "datakit.podSecurityContext" . | nindent 8 }}
      {{- range $field := list "imagePullSecrets" "priorityClassName" "nodeSelector" "tolerations" "affinity" }}
      {{- if get $.Values $field }}
      {{- pick $.Values $field | toYaml | nindent 6 }}
      {{- end }}
      {{- end }}
      {{- if not .Values.affinity }}
      affinity:
        podAntiAffinity:
          preferredDuringSchedulingIgnoredDuringExecution:
            - weight: 100
              podAffinityTerm:
                topologyKey: kubernetes.io/hostname
                labelSelector:
                  matchLabels:
                    {{- include "datakit.selector" . | nindent 20 }}
      {{- end }}
      containers:
        - name: operator
          image: {{ include "datakit.image" . | quote }}
          imagePullPolicy: {{ .Values.image.pullPolicy }}
          args:
            - --runner-image={{ include "datakit.image" . }}
            - --lease-namespace={{ .Release.Namespace }}
            - --lease-name={{ include "datakit.name" . }}
            - --cell-prefix={{ .Values.cellPrefix }}
            - --file-key-ref={{ .Values.fileKeyRef }}
            - --fixed-user-ids={{ include "datakit.fixedUserIds" . }}
            - {{ print "--workload-defaults=" (include "datakit.workloadDefaults" .) | quote }}
            - --watch-timeout={{ .Values.watchTimeout }}
            - --max-concurrent-writes={{ int .Values.maxConcurrentWrites }}
            - --log-format={{ .Values.log.format }}
            - --log-level={{ .Values.log.level }}
            {{- with .Values.watchNamespaces }}
            - --watch-namespaces={{ join "," . }}
            {{- end }}
            {{- with .Values.registry }}
            - {{ print "--registry=" . | quote }}
            {{- end }}
            {{- with .Values.lineage.endpoint }}
            - {{ print "--lineage-endpoint=" . | quote }}
            {{- end }}
            {{- if .Values.enforceGovernance }}
            - --enforce-governance
            {{- end }}
          env:
            - name: POD_NAME
              valueFrom:
                fieldRef:
                  fieldPath: metadata.name
            {{- if .Values.lineage.apiKeySecret.name }}
            - name: DK_LINEAGE_API_KEY
              valueFrom:
                secretKeyRef:
                  {{- toYaml .Values.lineage.apiKeySecret | nindent 18 }}
            {{- end }}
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
            {{- toYaml .Values.resources | nindent 12 }}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities:
              drop: [ALL]
