apiVersion: datakit.infoblox.dev/v1alpha1
kind: Transform
metadata:
  name: lake-inventory
  namespace: analytics
  version: 0.1.0
spec:
  runtime: generic-go
  image: example.test/lake-inventory:0.1.0
  # Before Kubernetes 1.35, only an image with a command can have any character in its credentials.
  command: [/lake-inventory]
  inputs:
    - group: pg-snapshot
  outputs:
    - dataset: lake-inventory
  trigger:
    policy: on-change
  timeout: 5m
