# Prometheus alerting rules. The chart puts the release's job label in place of $job.
- alert: DataKitNoLeader
  expr: absent(datakit_leader{job="$job"} == 1)
  for: 5m
  labels: {severity: critical}
  annotations:
    summary: No replica of the operator leads, so no run starts.
    description: Read the logs of the operator's pods, and check that they are scraped.

- alert: DataKitTransformFailed
  expr: max by (namespace) (datakit_transforms{job="$job", state="failed"}) > 0
  for: 5m
  labels: {severity: warning}
  annotations:
    summary: The last run of {{ $value }} Transforms in {{ $labels.namespace }} failed.
    description: kubectl get transforms -n {{ $labels.namespace }} shows the errors.

- alert: DataKitRunStuck
  expr: max by (namespace) (datakit_transforms{job="$job", state="stuck"}) > 0
  for: 5m
  labels: {severity: warning}
  annotations:
    summary: The pods of {{ $value }} Transforms in {{ $labels.namespace }} cannot start.
    description: kubectl get transforms -n {{ $labels.namespace }} shows why.

- alert: DataKitStreamUnavailable
  expr: max by (namespace) (datakit_transforms{job="$job", state="unavailable"}) > 0
  for: 10m
  labels: {severity: warning}
  annotations:
    summary: "{{ $value }} streams in {{ $labels.namespace }} have workers that are not ready."
    description: kubectl get transforms -n {{ $labels.namespace }} shows why.

- alert: DataKitObjectNotReady
  expr: max by (namespace, kind) (datakit_objects{job="$job", ready!="true"}) > 0
  for: 15m
  labels: {severity: warning}
  annotations:
    summary: "{{ $value }} {{ $labels.kind }}s are invalid or do not resolve."
    description: kubectl get {{ $labels.kind }} --all-namespaces names the broken links.

- alert: DataKitDataSetStale
  expr: max by (namespace) (datakit_dataset_freshness{job="$job", fresh="false"}) > 0
  for: 5m
  labels: {severity: warning}
  annotations:
    summary: "{{ $value }} DataSets in {{ $labels.namespace }} are older than their freshness allows."
    description: kubectl get datasets -n {{ $labels.namespace }} shows which. Check their producers.

- alert: DataKitCheckFailed
  expr: max by (namespace) (datakit_dataset_checks{job="$job", passed="false"}) > 0
  for: 5m
  labels: {severity: warning}
  annotations:
    summary: The last rows for {{ $value }} DataSets in {{ $labels.namespace }} broke a check.
    description: kubectl dk status -n {{ $labels.namespace }} names the checks and some of the rows.

- alert: DataKitWatchFailing
  expr: max by (namespace) (datakit_dataset_watches{job="$job", watched="false"}) > 0
  for: 15m
  labels: {severity: warning}
  annotations:
    summary: Changes to {{ $value }} DataSets in {{ $labels.namespace }} are not being noticed.
    description: kubectl dk status -n {{ $labels.namespace }} says why.

- alert: DataKitReplicationLagging
  expr: max by (namespace) (datakit_replication_lag_bytes{job="$job"}) > 2^30
  for: 15m
  labels: {severity: warning}
  annotations:
    summary: A replication slot in {{ $labels.namespace }} keeps over 1 GiB of log on its server's disk.
    description: The Store's status.watcher.slots names it. Run its Transform, or drop it with kubectl dk reset.

- alert: DataKitGovernanceViolation
  expr: max by (namespace, kind) (datakit_noncompliant_objects{job="$job"}) > 0
  for: 15m
  labels: {severity: warning}
  annotations:
    summary: "{{ $value }} {{ $labels.kind }}s in {{ $labels.namespace }} break a governance rule."
    description: Their condition Compliant names the field to change.

- alert: DataKitSlotSkipped
  # A namespace's series appears with its first skip, which increase() does not count.
  expr: |-
    sum by (namespace) (
      increase(datakit_slots_skipped_total{job="$job"}[30m]) > 0
      or (datakit_slots_skipped_total{job="$job"} unless datakit_slots_skipped_total{job="$job"} offset 30m)
    )
  labels: {severity: warning}
  annotations:
    summary: A cron slot in {{ $labels.namespace }} missed its startingDeadline and did not run.
    description: The Event SlotSkipped names the Transform and the slot. A backfill can run it.

- alert: DataKitScheduleLate
  expr: histogram_quantile(0.9, sum by (le) (rate(datakit_schedule_lateness_seconds_bucket{job="$job"}[1h]))) > 300
  for: 15m
  labels: {severity: info}
  annotations:
    summary: Over a tenth of scheduled runs start more than 5 minutes late.
    description: Look for runs that outlast their interval, and for Stores at their maxConcurrentRuns.

- alert: DataKitRequestsFailing
  expr: sum by (request) (rate(datakit_api_requests_total{job="$job", outcome=~"refused|failed"}[5m])) > 0
  for: 15m
  labels: {severity: warning}
  annotations:
    summary: The API server keeps refusing or failing the operator's {{ $labels.request }} requests.
    description: The operator's log has the answers. Quota, admission and RBAC are the usual causes.

- alert: DataKitQueueBacklog
  expr: max(datakit_queue_depth{job="$job"}) > 100
  for: 10m
  labels: {severity: warning}
  annotations:
    summary: "{{ $value }} objects wait to be reconciled."
    description: Check the API server's latency and the operator's CPU, or raise maxConcurrentWrites.

- alert: DataKitLineageUndelivered
  expr: |-
    sum by (outcome) (rate(datakit_lineage_events_total{job="$job", outcome="retried"}[5m])) > 0
    or sum by (outcome) (rate(datakit_lineage_events_total{job="$job", outcome="dropped"}[30m])) > 0
  for: 15m
  labels: {severity: warning}
  annotations:
    summary: Lineage events are being {{ $labels.outcome }}. Runs are not affected.
    description: The operator's log has the backend's answers.
