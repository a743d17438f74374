# The Stores of the files beside this one.
apiVersion: datakit.infoblox.dev/v1alpha1
kind: Connector
metadata:
  name: changes-postgres
spec:
  provider: changes-postgres
  type: postgres
  capabilities: [source, destination]
---
apiVersion: datakit.infoblox.dev/v1alpha1
kind: Connector
metadata:
  name: changes-s3
spec:
  provider: changes-s3
  type: s3
  capabilities: [source, destination]
---
apiVersion: datakit.infoblox.dev/v1alpha1
kind: Connector
metadata:
  name: changes-kafka
spec:
  provider: changes-kafka
  type: kafka
  capabilities: [source, destination]
---
apiVersion: datakit.infoblox.dev/v1alpha1
kind: Store
metadata:
  name: shop
  namespace: changes
spec:
  connector: changes-postgres
  connection: {}
  secrets:
    connection_string: ${SHOP_URL}
---
apiVersion: datakit.infoblox.dev/v1alpha1
kind: Store
metadata:
  name: reports
  namespace: changes
spec:
  connector: changes-postgres
  connection: {}
  secrets:
    connection_string: ${REPORTS_URL}
---
apiVersion: datakit.infoblox.dev/v1alpha1
kind: Store
metadata:
  name: lake
  namespace: changes
spec:
  connector: changes-s3
  connection:
    bucket: ${BUCKET}
    endpoint: ${S3_ENDPOINT}
  secrets:
    accessKeyId: ${AWS_ACCESS_KEY_ID}
    secretAccessKey: ${AWS_SECRET_ACCESS_KEY}
---
apiVersion: datakit.infoblox.dev/v1alpha1
kind: Store
metadata:
  name: bus
  namespace: changes
spec:
  connector: changes-kafka
  connection:
    brokers: ${BROKERS}
