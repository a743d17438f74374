# Every ten minutes, upserts the orders that are new or have been edited.
apiVersion: datakit.infoblox.dev/v1alpha1
kind: DataSet
metadata:
  name: orders
  namespace: changes
spec:
  store: shop
  table: public.orders
  cursor: {column: updated_at, lookback: 5m}
---
apiVersion: datakit.infoblox.dev/v1alpha1
kind: DataSet
metadata:
  name: orders-delta
  namespace: changes
spec:
  store: lake
  prefix: tables/
  format: delta
---
apiVersion: datakit.infoblox.dev/v1alpha1
kind: Transform
metadata:
  name: new-orders
  namespace: changes
spec:
  runtime: cloudquery
  inputs: [{dataset: orders}]
  outputs: [{dataset: orders-delta}]
  trigger:
    policy: schedule
    schedule: {cron: "*/10 * * * *"}
  cloudquery: {incremental: true}
