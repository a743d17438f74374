# Keeps a copy of every table, deletes included. Before you remove it, run: kubectl dk reset mirror
apiVersion: datakit.infoblox.dev/v1alpha1
kind: DataSet
metadata:
  name: shop-tables
  namespace: changes
spec:
  store: shop
  table: public.*
---
apiVersion: datakit.infoblox.dev/v1alpha1
kind: DataSet
metadata:
  name: mirror-tables
  namespace: changes
spec:
  store: reports
  table: mirror.*
---
apiVersion: datakit.infoblox.dev/v1alpha1
kind: Transform
metadata:
  name: mirror
  namespace: changes
spec:
  runtime: cloudquery
  inputs: [{dataset: shop-tables}]
  outputs: [{dataset: mirror-tables}]
  mode: streaming
  cloudquery: {replication: logical}
