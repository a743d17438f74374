# Loads the files that a partner drops, once the last of them has arrived.
apiVersion: datakit.infoblox.dev/v1alpha1
kind: DataSet
metadata:
  name: drops
  namespace: changes
spec:
  store: lake
  prefix: drops/prices/
  watch: {interval: 30s, quietPeriod: 2m}
---
apiVersion: datakit.infoblox.dev/v1alpha1
kind: DataSet
metadata:
  name: prices
  namespace: changes
spec:
  store: reports
  table: public.prices
---
apiVersion: datakit.infoblox.dev/v1alpha1
kind: Transform
metadata:
  name: load-drops
  namespace: changes
spec:
  runtime: cloudquery
  inputs: [{dataset: drops}]
  outputs: [{dataset: prices}]
  trigger: {policy: on-change}
  cloudquery: {incremental: true}
