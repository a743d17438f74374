apiVersion: datakit.infoblox.dev/v1alpha1
kind: Transform
metadata:
  name: plugin-to-s3
  namespace: analytics
  version: 0.1.0
spec:
  runtime: cloudquery
  inputs:
    - dataset: shop-orders
  outputs:
    - dataset: shop-orders-csv
  trigger:
    policy: manual
  timeout: 30m
