# promtool test rules alerts_test.yml
rule_files: [alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'feedermend_phase{phase="holding"}', values: "0 0 1 1 1 0"}
      - {series: 'feedermend_dropped_messages_total{cause="junk"}', values: "0+600x20"}
      - {series: 'feedermend_dropped_messages_total{cause="superseded"}', values: "0+600x20"}
    alert_rule_test:
      - {eval_time: 2m, alertname: FeedermendHolding, exp_alerts: []}
      - eval_time: 3m
        alertname: FeedermendHolding
        exp_alerts:
          - exp_labels: {severity: critical, phase: holding}
            exp_annotations: {summary: "The agent is holding and needs an operator. The console says why."}
      - eval_time: 15m
        alertname: FeedermendMessagesDropped
        exp_alerts:
          - exp_labels: {severity: warning, cause: junk}
            exp_annotations: {summary: "Messages are being dropped as junk."}
