# promtool test rules alerts.test.yaml
rule_files: [alerts.yaml]
tests:
  - name: AuditflowDown
    interval: 1m
    input_series:
      - {series: 'up{job="auditflow",instance="a"}', values: "1x5 0x30"}
    alert_rule_test:
      - {alertname: AuditflowDown, eval_time: 9m, exp_alerts: []}
      - alertname: AuditflowDown
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, job: auditflow}
            exp_annotations:
              summary: "auditflow on a does not answer."
              runbook_url: docs/runbook.md#auditflowdown
  - name: AuditflowSinkDown
    interval: 1m
    input_series:
      - {series: 'auditflow_sink_up{instance="a",component="c"}', values: "1 0 0 1 1 1 0x30"}
    alert_rule_test:
      - {alertname: AuditflowSinkDown, eval_time: 9m, exp_alerts: []}
      - alertname: AuditflowSinkDown
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, component: c}
            exp_annotations:
              summary: "Sink c on a cannot deliver."
              runbook_url: docs/runbook.md#auditflowsinkdown
  - name: AuditflowEventsStuck
    interval: 1m
    input_series:
      - {series: 'auditflow_sink_oldest_pending_seconds{instance="a",component="c"}', values: "0+60x30"}
    alert_rule_test:
      - {alertname: AuditflowEventsStuck, eval_time: 9m, exp_alerts: []}
      - alertname: AuditflowEventsStuck
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, component: c}
            exp_annotations:
              summary: "Events have waited over five minutes for sink c on a."
              runbook_url: docs/runbook.md#auditfloweventsstuck
  - name: AuditflowEventsParked
    interval: 1m
    input_series:
      - {series: 'auditflow_parked_events{instance="a",component="c"}', values: "0x5 2x30"}
    alert_rule_test:
      - {alertname: AuditflowEventsParked, eval_time: 4m, exp_alerts: []}
      - alertname: AuditflowEventsParked
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, component: c}
            exp_annotations:
              summary: "Sink c on a has dead letters."
              runbook_url: docs/runbook.md#auditfloweventsparked
  - name: AuditflowGap
    interval: 1m
    input_series:
      # A gap, a restart, and another gap just before the process ends.
      - series: 'auditflow_last_gap_timestamp_seconds{instance="a",component="c",reason="torn"}'
        values: "_x5 300x49 stale _x9 3900 stale"
    alert_rule_test:
      - {alertname: AuditflowGap, eval_time: 50m, exp_alerts: []}
      - alertname: AuditflowGap
        eval_time: 7m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, component: c, reason: torn}
            exp_annotations:
              summary: "Events were lost at c on a (torn)."
              runbook_url: docs/runbook.md#auditflowgap
      - alertname: AuditflowGap
        eval_time: 70m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, component: c, reason: torn}
            exp_annotations:
              summary: "Events were lost at c on a (torn)."
              runbook_url: docs/runbook.md#auditflowgap
  - name: AuditflowNearMisses
    interval: 1m
    input_series:
      - series: 'auditflow_last_near_miss_timestamp_seconds{instance="a",component="c",reason="after_text"}'
        values: "0x39 2400x60"
    alert_rule_test:
      - {alertname: AuditflowNearMisses, eval_time: 35m, exp_alerts: []}
      - alertname: AuditflowNearMisses
        eval_time: 41m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, component: c, reason: after_text}
            exp_annotations:
              summary: "Source c on a skips lines that look like audit events (after_text)."
              runbook_url: docs/runbook.md#auditflownearmisses
      - {alertname: AuditflowNearMisses, eval_time: 75m, exp_alerts: []}
  - name: AuditflowJournalNearlyFull
    interval: 1m
    input_series:
      - {series: 'auditflow_journal_bytes{instance="a"}', values: "0+10x9"}
      - {series: 'auditflow_journal_max_bytes{instance="a"}', values: "100x20"}
    alert_rule_test:
      - {alertname: AuditflowJournalNearlyFull, eval_time: 7m, exp_alerts: []}
      - alertname: AuditflowJournalNearlyFull
        eval_time: 11m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a}
            exp_annotations:
              summary: "The journal on a is nearly full."
              runbook_url: docs/runbook.md#auditflowjournalnearlyfull
  - name: AuditflowSourceSilent
    interval: 1m
    input_series:
      - {series: 'auditflow_lines_read_total{instance="a",component="c"}', values: "0+5x10 50x90"}
    alert_rule_test:
      - {alertname: AuditflowSourceSilent, eval_time: 65m, exp_alerts: []}
      - alertname: AuditflowSourceSilent
        eval_time: 80m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, component: c}
            exp_annotations:
              summary: "Source c on a has read nothing for an hour."
              runbook_url: docs/runbook.md#auditflowsourcesilent
  - name: AuditflowSourceDown
    interval: 1m
    input_series:
      - {series: 'auditflow_source_up{instance="a",component="c"}', values: "1x5 0x30"}
    alert_rule_test:
      - {alertname: AuditflowSourceDown, eval_time: 9m, exp_alerts: []}
      - alertname: AuditflowSourceDown
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, component: c}
            exp_annotations:
              summary: "Source c on a cannot reach its input."
              runbook_url: docs/runbook.md#auditflowsourcedown
  - name: AuditflowReloadFailed
    interval: 1m
    input_series:
      - {series: 'auditflow_last_reload_successful{instance="a"}', values: "1x5 0x30"}
    alert_rule_test:
      - {alertname: AuditflowReloadFailed, eval_time: 9m, exp_alerts: []}
      - alertname: AuditflowReloadFailed
        eval_time: 12m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations:
              summary: "a refused its new pipeline file, and runs the old one."
              runbook_url: docs/runbook.md#auditflowreloadfailed
  - name: AuditflowAnchorsLate
    interval: 1m
    input_series:
      - {series: 'auditflow_archive_last_anchor_timestamp_seconds{instance="a",component="c"}', values: "0x4 300x30"}
      - {series: 'auditflow_archive_anchor_interval_seconds{instance="a",component="c"}', values: "300x35"}
    alert_rule_test:
      - {alertname: AuditflowAnchorsLate, eval_time: 15m, exp_alerts: []}
      - alertname: AuditflowAnchorsLate
        eval_time: 20m
        exp_alerts:
          - exp_labels: {severity: critical, instance: a, component: c}
            exp_annotations:
              summary: "Archive c on a is not being signed."
              runbook_url: docs/runbook.md#auditflowanchorslate
  - name: AuditflowAnchorsNotCopied
    interval: 1m
    input_series:
      - {series: 'auditflow_archive_copy_pending_anchors{instance="a",component="c"}', values: "1 0 1+1x50"}
    alert_rule_test:
      - {alertname: AuditflowAnchorsNotCopied, eval_time: 30m, exp_alerts: []}
      - alertname: AuditflowAnchorsNotCopied
        eval_time: 35m
        exp_alerts:
          - exp_labels: {severity: warning, instance: a, component: c}
            exp_annotations:
              summary: "Archive c on a cannot copy to S3."
              runbook_url: docs/runbook.md#auditflowanchorsnotcopied
