apiVersion: datakit.infoblox.dev/v1alpha1
kind: DataSet
metadata:
  name: users-restored
  namespace: analytics
spec:
  store: warehouse
  table: restored.users
  classification: confidential
  schema:
    - name: id
      type: integer
      from: users-parquet.id
    - name: email
      type: string
      pii: true
      from: users-parquet.email
