apiVersion: datakit.infoblox.dev/v1alpha1
kind: Transform
metadata:
  name: s3-to-pg
  namespace: analytics
  version: 0.1.0
spec:
  runtime: cloudquery
  inputs:
    - dataset: users-parquet
    - dataset: orders-parquet
  outputs:
    - dataset: users-restored
    - dataset: orders-restored
  trigger:
    policy: on-change
