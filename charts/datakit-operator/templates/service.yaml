apiVersion: v1
kind: Service
metadata:
  name: {{ include "datakit.name" . }}-metrics
  namespace: {{ .Release.Namespace | quote }}
  labels:
    {{- include "datakit.labels" . | nindent 4 }}
spec:
  ipFamilyPolicy: PreferDualStack
  selector:
    {{- include "datakit.selector" . | nindent 4 }}
  ports:
    - name: metrics
      port: 8080
      targetPort: http
