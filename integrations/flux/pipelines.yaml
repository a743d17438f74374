# Flux runs no plugins, so CI runs `kubectl dk publish`, and Flux applies that.
apiVersion: source.toolkit.fluxcd.io/v1
kind: OCIRepository
metadata:
  name: pipelines
  namespace: flux-system
spec:
  interval: 1m
  url: oci://registry.example.com/pipelines
  ref:
    semver: 1.x
---
apiVersion: kustomize.toolkit.fluxcd.io/v1
kind: Kustomization
metadata:
  name: pipelines
  namespace: flux-system
spec:
  interval: 10m
  sourceRef:
    kind: OCIRepository
    name: pipelines
  # Flux refuses an object with no namespace. Remove this if the manifests name theirs.
  targetNamespace: analytics
  prune: true
  # Our conditions are those that Flux reads, so it needs no custom health check.
  wait: true
  timeout: 2m
  # Add no postBuild: its substitution would replace each ${VAR} of a Store.
