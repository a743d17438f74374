# Keeps a copy of every table of a MySQL database, from its binary log.
apiVersion: datakit.infoblox.dev/v1alpha1
kind: Connector
metadata:
  name: changes-mysql
spec:
  provider: changes-mysql
  type: mysql
  capabilities: [source]
---
apiVersion: datakit.infoblox.dev/v1alpha1
kind: Store
metadata:
  name: billing
  namespace: changes
spec:
  connector: changes-mysql
  connection: {}
  secrets:
    connection_string: ${BILLING_URL}
---
apiVersion: datakit.infoblox.dev/v1alpha1
kind: DataSet
metadata:
  name: billing-tables
  namespace: changes
spec:
  store: billing
  table: "*"
---
apiVersion: datakit.infoblox.dev/v1alpha1
kind: DataSet
metadata:
  name: billing-copies
  namespace: changes
spec:
  store: reports
  table: billing.*
---
apiVersion: datakit.infoblox.dev/v1alpha1
kind: Transform
metadata:
  name: mirror-billing
  namespace: changes
spec:
  runtime: cloudquery
  inputs: [{dataset: billing-tables}]
  outputs: [{dataset: billing-copies}]
  trigger: {policy: schedule, schedule: {cron: "*/5 * * * *"}}
  cloudquery: {replication: logical}
