apiVersion: datakit.infoblox.dev/v1alpha1
kind: Transform
metadata:
  name: enrich-users
  namespace: analytics
  version: 0.1.0
spec:
  runtime: generic-python
  image: example.test/enrich-users:0.1.0
  # Before Kubernetes 1.35, only an image with a command can have any character in its credentials.
  command: [python, enrich.py]
  inputs:
    - dataset: users-parquet
    - dataset: orders-parquet
  outputs:
    - dataset: users-enriched
  trigger:
    policy: on-change
  timeout: 15m
