# Prometheus alerting rules. The chart puts the release's job label in place of $job.
- alert: DataKitNoLeader
  expr: absent(datakit_leader{job="$job"} == 1)
  for: 5m
  labels: {severity: critical}
  annotations:
    summary: No replica of the operator leads, so no run starts.
    description: Read the logs of the operator's pods, and check that they are scraped.

- alert: DataKitTransformFailed
  expr: max by (namespace, kind, name, owner) (datakit_object_problem{job="$job", problem="run_failed"})
  for: 5m
  labels: {severity: warning}
  annotations:
    summary: The last run of {{ $labels.namespace }}/{{ $labels.name }} failed.
    description: kubectl dk status {{ $labels.name }} -n {{ $labels.namespace }} shows the error.

- alert: DataKitRunStuck
  expr: max by (namespace, kind, name, owner) (datakit_object_problem{job="$job", problem="run_stuck"})
  for: 5m
  labels: {severity: warning}
  annotations:
    summary: The pod of {{ $labels.namespace }}/{{ $labels.name }} cannot start.
    description: kubectl dk status {{ $labels.name }} -n {{ $labels.namespace }} shows why.

- alert: DataKitStreamUnavailable
  expr: max by (namespace, kind, name, owner) (datakit_object_problem{job="$job", problem="stream_unavailable"})
  for: 10m
  labels: {severity: warning}
  annotations:
    summary: The stream {{ $labels.namespace }}/{{ $labels.name }} has workers that are not ready.
    description: kubectl dk status {{ $labels.name }} -n {{ $labels.namespace }} shows why.

- alert: DataKitStreamStalled
  expr: max by (namespace, kind, name, owner) (datakit_object_problem{job="$job", problem="stream_stalled"})
  for: 5m
  labels: {severity: warning}
  annotations:
    summary: Nothing moves in the stream {{ $labels.namespace }}/{{ $labels.name }}.
    description: Look for a lock, and see kubectl dk logs {{ $labels.name }} -n {{ $labels.namespace }}.

- alert: DataKitCopyDiffers
  expr: max by (namespace, kind, name, owner) (datakit_object_problem{job="$job", problem="copy_differs"})
  for: 1m
  labels: {severity: warning}
  annotations:
    summary: The output of {{ $labels.namespace }}/{{ $labels.name }} differs from its source.
    description: kubectl dk verify {{ $labels.name }} -n {{ $labels.namespace }} shows some of the rows, and --repair copies them again.

- alert: DataKitVerifyFailed
  expr: max by (namespace, kind, name, owner) (datakit_object_problem{job="$job", problem="verify_failed"})
  for: 5m
  labels: {severity: warning}
  annotations:
    summary: The output of {{ $labels.namespace }}/{{ $labels.name }} could not be compared with its source.
    description: kubectl describe {{ $labels.kind }} {{ $labels.name }} -n {{ $labels.namespace }} shows why.

- alert: DataKitObjectNotReady
  expr: max by (namespace, kind, name, owner) (datakit_object_problem{job="$job", problem="not_ready"})
  for: 15m
  labels: {severity: warning}
  annotations:
    summary: The {{ $labels.kind }} {{ with $labels.namespace }}{{ . }}/{{ end }}{{ $labels.name }} is invalid or does not resolve.
    description: kubectl describe {{ $labels.kind }} {{ $labels.name }}{{ with $labels.namespace }} -n {{ . }}{{ end }} names the broken link.

- alert: DataKitDataSetStale
  expr: max by (namespace, kind, name, owner) (datakit_object_problem{job="$job", problem="stale"})
  for: 5m
  labels: {severity: warning}
  annotations:
    summary: The DataSet {{ $labels.namespace }}/{{ $labels.name }} is older than its freshness allows.
    description: kubectl describe {{ $labels.kind }} {{ $labels.name }} -n {{ $labels.namespace }} shows its last update. Check its producer.

- alert: DataKitCheckFailed
  expr: max by (namespace, kind, name, owner) (datakit_object_problem{job="$job", problem="check_failed"})
  for: 5m
  labels: {severity: warning}
  annotations:
    summary: The last rows for {{ $labels.namespace }}/{{ $labels.name }} broke a check.
    description: kubectl describe {{ $labels.kind }} {{ $labels.name }} -n {{ $labels.namespace }} names the check and some of the rows.

- alert: DataKitWatchFailing
  expr: max by (namespace, kind, name, owner) (datakit_object_problem{job="$job", problem="watch_failed"})
  for: 15m
  labels: {severity: warning}
  annotations:
    summary: Changes to {{ $labels.namespace }}/{{ $labels.name }} are not being noticed.
    description: kubectl describe {{ $labels.kind }} {{ $labels.name }} -n {{ $labels.namespace }} says why.

- alert: DataKitReplicationLagging
  expr: max by (namespace, kind, name, owner, slot) (datakit_replication_slot_lag_bytes{job="$job"}) > 2^30
  for: 15m
  labels: {severity: warning}
  annotations:
    summary: A replication slot of {{ $labels.namespace }}/{{ $labels.name }} keeps {{ $value | humanize1024 }}B of log on its server's disk.
    description: The slot is {{ $labels.slot }}. Run its Transform, or drop it with kubectl dk reset.

- alert: DataKitGovernanceViolation
  expr: max by (namespace, kind, name, owner) (datakit_object_problem{job="$job", problem="noncompliant"})
  for: 15m
  labels: {severity: warning}
  annotations:
    summary: The {{ $labels.kind }} {{ $labels.namespace }}/{{ $labels.name }} breaks a governance rule.
    description: Its condition Compliant names the field to change.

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
