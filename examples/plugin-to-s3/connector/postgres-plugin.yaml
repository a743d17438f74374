apiVersion: datakit.infoblox.dev/v1alpha1
kind: Connector
metadata:
  name: postgres-plugin
spec:
  provider: postgres-plugin
  type: postgres
  protocol: postgresql
  capabilities: [source]
  plugin:
    source: example.test/cq-source-postgres:0.1.0
