apiVersion: datakit.infoblox.dev/v1alpha1
kind: DataSet
metadata:
  name: orders-restored
  namespace: analytics
spec:
  store: warehouse
  table: restored.orders
  classification: internal
  schema:
    - name: id
      type: integer
      from: orders-parquet.id
    - name: user_id
      type: integer
      from: orders-parquet.user_id
    - name: total_cents
      type: integer
      from: orders-parquet.total_cents
    - name: placed_at
      type: timestamp
      from: orders-parquet.placed_at
