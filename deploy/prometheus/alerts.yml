# For agents scraped under the job name "feedermend".
groups:
  - name: feedermend
    rules:
      - alert: FeedermendDown
        expr: up{job="feedermend"} == 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "The agent does not answer. No fault will be healed."}
      - alert: FeedermendUnhealthy
        expr: feedermend_healthy == 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "The agent could not act on a fault. /healthz says why."}
      - alert: FeedermendJournalUnwritable
        expr: feedermend_journal_writable == 0
        labels: {severity: critical}
        annotations: {summary: "The journal cannot be written, so nothing is commanded. Check the disk."}
      - alert: FeedermendHolding
        expr: feedermend_phase{phase="holding"} == 1
        for: 30s
        labels: {severity: critical}
        annotations: {summary: "The agent is holding and needs an operator. The console says why."}
      - alert: FeedermendPlanAwaitsApproval
        expr: feedermend_awaiting_approval == 1
        labels: {severity: critical}
        annotations: {summary: "A plan is waiting for an operator to release it."}
      - alert: FeedermendIncidentWithoutPermit
        expr: feedermend_incidents_without_permit > 0
        labels: {severity: critical}
        annotations: {summary: "Incidents whose load stays off until a person acts: {{ $value }}."}
      - alert: FeedermendAlarmsUnacknowledged
        expr: feedermend_unacknowledged_alarms > 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "Alarms that no operator has acknowledged: {{ $value }}."}
      - alert: FeedermendInhibited
        expr: feedermend_inhibited == 1
        for: 1m
        labels: {severity: warning}
        annotations: {summary: "SCADA inhibits all switching. No fault will be healed while it lasts."}
      - alert: FeedermendLoadUnserved
        expr: feedermend_unserved_watts > 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "{{ $value | humanize }}W is without supply."}
      - alert: FeedermendDevicesFailed
        expr: feedermend_failed_devices > 0
        labels: {severity: warning}
        annotations: {summary: "Devices that refused a command or did not move: {{ $value }}."}
      - alert: FeedermendDevicesStale
        expr: feedermend_stale_devices > 0
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "Devices that are silent and will not be operated: {{ $value }}."}
      - alert: FeedermendLinkDown
        expr: feedermend_links_down > 0
        for: 2m
        labels: {severity: warning}
        annotations: {summary: "Links to the field that are lost: {{ $value }}."}
      - alert: FeedermendMessagesDropped
        expr: rate(feedermend_dropped_messages_total{cause!="superseded"}[5m]) > 1
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "Messages are being dropped as {{ $labels.cause }}."}
      - alert: FeedermendWorkerUnstable
        expr: increase(feedermend_worker_replacements_total[15m]) > 2
        labels: {severity: warning}
        annotations: {summary: "The {{ $labels.worker }} process keeps hanging or dying."}
      - alert: FeedermendJournalSlow
        expr: histogram_quantile(0.9, rate(feedermend_stage_seconds_bucket{stage="journal"}[10m])) > 0.25
        for: 10m
        labels: {severity: warning}
        annotations: {summary: "Every command waits for the disk, and the disk is slow."}
      - alert: FeedermendClockOff
        expr: abs(feedermend_clock_lag_seconds) > 5
        for: 15m
        labels: {severity: warning}
        annotations: {summary: "The system clock was stepped. Times in the journal are off until the agent catches up."}
