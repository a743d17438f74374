apiVersion: datakit.infoblox.dev/v1alpha1
kind: Store
metadata:
  name: shop
  namespace: analytics
spec:
  connector: postgres-plugin
  connection:
    host: postgres.example.test
    port: 5432
    database: analytics
  secrets:
    username: ${PG_USER}
    password: ${PG_PASSWORD}
  secretRef:
    name: warehouse
