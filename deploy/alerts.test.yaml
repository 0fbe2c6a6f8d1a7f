# promtool test rules alerts.test.yaml
rule_files: [alerts.yaml]
evaluation_interval: 1m
tests:
  - name: FencelineLagHigh
    interval: 1m
    input_series:
      - {series: 'fenceline_sidecar_lag_cause{pod="a",source="vcs",stage="connect_offset",cause="offset_behind"}', values: 1x20}
      - {series: 'fenceline_sidecar_lagging{pod="a",source="vcs"}', values: 0x9 1x10}
    alert_rule_test:
      - {alertname: FencelineLagHigh, eval_time: 9m, exp_alerts: []}
    promql_expr_test:
      - expr: count(ALERTS{alertname="FencelineLagHigh", alertstate="firing"})
        eval_time: 12m
        exp_samples: [{labels: "{}", value: 1}]
  - name: FencelineFailingClosed
    interval: 1m
    input_series:
      - {series: 'fenceline_sidecar_stale{pod="a",source="vcs"}', values: 1x20}
      - {series: 'fenceline_sidecar_stale{pod="b",source="vcs"}', values: 0x9 1x10}
      - {series: 'fenceline_sidecar_stale{pod="c",source="vcs"}', values: 0x9 1x10}
    alert_rule_test:
      - {alertname: FencelineFailingClosed, eval_time: 9m, exp_alerts: []}
    promql_expr_test:
      - expr: count(ALERTS{alertname="FencelineFailingClosed", alertstate="firing"})
        eval_time: 12m
        exp_samples: [{labels: "{}", value: 1}]
  - name: FencelineSomePodsStale
    interval: 1m
    input_series:
      - {series: 'fenceline_sidecar_stale{pod="a",source="vcs"}', values: 0 1 1 0x6 1x10}
      - {series: 'fenceline_sidecar_stale{pod="b",source="vcs"}', values: 0x20}
      - {series: 'fenceline_sidecar_stale{pod="c",source="vcs"}', values: 0x20}
    alert_rule_test:
      - {alertname: FencelineSomePodsStale, eval_time: 9m, exp_alerts: []}
    promql_expr_test:
      - expr: count(ALERTS{alertname="FencelineSomePodsStale", alertstate="firing"})
        eval_time: 17m
        exp_samples: [{labels: "{}", value: 1}]
  - name: FencelineInvalidatorAbsent
    interval: 1m
    input_series:
      - {series: 'fenceline_sidecar_stale{pod="a",source="vcs"}', values: 0x20}
      - {series: 'fenceline_invalidator_assigned_partitions{pod="i"}', values: 3x9 stale}
    alert_rule_test:
      - {alertname: FencelineInvalidatorAbsent, eval_time: 9m, exp_alerts: []}
    promql_expr_test:
      - expr: count(ALERTS{alertname="FencelineInvalidatorAbsent", alertstate="firing"})
        eval_time: 13m
        exp_samples: [{labels: "{}", value: 1}]
  - name: FencelineErrorBudgetBurnsFast
    interval: 1m
    input_series:
      - {series: 'fenceline_sidecar_reads_total{outcome="hit"}', values: 0+1000x130}
      - {series: 'fenceline_sidecar_reads_total{outcome="stale"}', values: 0+5x60 400+100x69}
    alert_rule_test:
      - {alertname: FencelineErrorBudgetBurnsFast, eval_time: 60m, exp_alerts: []}
    promql_expr_test:
      - expr: count(ALERTS{alertname="FencelineErrorBudgetBurnsFast", alertstate="firing"})
        eval_time: 80m
        exp_samples: [{labels: "{}", value: 1}]
  - name: FencelineErrorBudgetBurnsSlowly
    interval: 1m
    input_series:
      - {series: 'fenceline_sidecar_reads_total{outcome="hit"}', values: 0+1000x200}
      - {series: 'fenceline_sidecar_reads_total{outcome="stale"}', values: 0+1x60 72+12x139}
    alert_rule_test:
      - {alertname: FencelineErrorBudgetBurnsSlowly, eval_time: 60m, exp_alerts: []}
    promql_expr_test:
      - expr: count(ALERTS{alertname="FencelineErrorBudgetBurnsSlowly", alertstate="firing"})
        eval_time: 190m
        exp_samples: [{labels: "{}", value: 1}]
  - name: FencelineWideningStorm
    interval: 1m
    input_series:
      - {series: 'fenceline_invalidator_widenings_total{source="vcs",cause="unknown_column"}', values: 0 3x9 60+60x15}
    alert_rule_test:
      - {alertname: FencelineWideningStorm, eval_time: 9m, exp_alerts: []}
    promql_expr_test:
      - expr: count(ALERTS{alertname="FencelineWideningStorm", alertstate="firing"})
        eval_time: 22m
        exp_samples: [{labels: "{}", value: 1}]
  - name: FencelineUndecodableRecords
    interval: 1m
    input_series:
      - {series: 'fenceline_invalidator_undecodable_records_total{source="vcs"}', values: 0x9 1x10}
    alert_rule_test:
      - {alertname: FencelineUndecodableRecords, eval_time: 9m, exp_alerts: []}
    promql_expr_test:
      - expr: count(ALERTS{alertname="FencelineUndecodableRecords", alertstate="firing"})
        eval_time: 12m
        exp_samples: [{labels: "{}", value: 1}]
  - name: FencelineRuleBlind
    interval: 1m
    input_series:
      - {series: 'fenceline_invalidator_rule_state{source="vcs",table="public.tag",rule="tag:",state="blind"}', values: 0x9 1x20}
    alert_rule_test:
      - {alertname: FencelineRuleBlind, eval_time: 9m, exp_alerts: []}
    promql_expr_test:
      - expr: count(ALERTS{alertname="FencelineRuleBlind", alertstate="firing"})
        eval_time: 12m
        exp_samples: [{labels: "{}", value: 1}]
  - name: FencelineRuleUnverified
    interval: 1m
    input_series:
      - {series: 'fenceline_invalidator_rule_state{source="vcs",table="public.tag",rule="tag:",state="unverified"}', values: 0x9 1x20}
    alert_rule_test:
      - {alertname: FencelineRuleUnverified, eval_time: 9m, exp_alerts: []}
    promql_expr_test:
      - expr: count(ALERTS{alertname="FencelineRuleUnverified", alertstate="firing"})
        eval_time: 26m
        exp_samples: [{labels: "{}", value: 1}]
  - name: FencelineProfileLost
    interval: 1m
    input_series:
      - {series: 'fenceline_invalidator_profile_lost{source="vcs",part="database"}', values: 0x9 1x20}
    alert_rule_test:
      - {alertname: FencelineProfileLost, eval_time: 9m, exp_alerts: []}
    promql_expr_test:
      - expr: count(ALERTS{alertname="FencelineProfileLost", alertstate="firing"})
        eval_time: 13m
        exp_samples: [{labels: "{}", value: 1}]
  - name: FencelineSlotRetainsLog
    interval: 1m
    input_series:
      - {series: 'fenceline_invalidator_slot_retained_bytes{pod="a",source="vcs",slot="unread"}', values: 1e6 5e9x7 1e6x5 5e9+1e8x15}
      - {series: 'fenceline_invalidator_slot_retained_bytes{pod="b",source="vcs",slot="unread"}', values: 1e6 5e9x7 1e6x5 5e9+1e8x15}
      - {series: 'fenceline_invalidator_slot_retained_bytes{pod="a",source="vcs",slot="busy"}', values: 1e9x30}
    alert_rule_test:
      - {alertname: FencelineSlotRetainsLog, eval_time: 8m, exp_alerts: []}
    promql_expr_test:
      - expr: count(ALERTS{alertname="FencelineSlotRetainsLog", alertstate="firing"})
        eval_time: 27m
        exp_samples: [{labels: "{}", value: 1}]
  - name: FencelineWritesAtRisk
    interval: 1m
    input_series:
      - {series: 'fenceline_invalidator_writes_at_risk{pod="a",source="vcs"}', values: 0x9 2x10}
      - {series: 'fenceline_invalidator_writes_at_risk{pod="b",source="vcs"}', values: 0x9 2x10}
    alert_rule_test:
      - {alertname: FencelineWritesAtRisk, eval_time: 9m, exp_alerts: []}
    promql_expr_test:
      - expr: count(ALERTS{alertname="FencelineWritesAtRisk", alertstate="firing"})
        eval_time: 15m
        exp_samples: [{labels: "{}", value: 1}]
  - name: FencelineClockFault
    interval: 1m
    input_series:
      - {series: 'fenceline_sidecar_lag_cause{source="vcs",cause="clock_fault"}', values: 0x9 1x10}
      - {series: 'fenceline_sidecar_lag_cause{source="vcs",cause="none"}', values: 1x9 0x10}
    alert_rule_test:
      - {alertname: FencelineClockFault, eval_time: 9m, exp_alerts: []}
    promql_expr_test:
      - expr: count(ALERTS{alertname="FencelineClockFault", alertstate="firing"})
        eval_time: 12m
        exp_samples: [{labels: "{}", value: 1}]
  - name: FencelineMissingRule
    interval: 1m
    input_series:
      - {series: 'fenceline_sidecar_unannounced_changes_total{cache_namespace="ref:*"}', values: 0x9 1x10}
    alert_rule_test:
      - {alertname: FencelineMissingRule, eval_time: 9m, exp_alerts: []}
    promql_expr_test:
      - expr: count(ALERTS{alertname="FencelineMissingRule", alertstate="firing"})
        eval_time: 12m
        exp_samples: [{labels: "{}", value: 1}]
  - name: FencelineHitRatioLow
    interval: 1m
    input_series:
      - {series: 'fenceline_sidecar_reads_total{cache_namespace="ref:*",outcome="hit"}', values: 0+6000x70}
      - {series: 'fenceline_sidecar_reads_total{cache_namespace="ref:*",outcome="miss"}', values: 0+60x30 7800+6000x39}
      - {series: 'fenceline_sidecar_reads_total{cache_namespace="fl:q:*",outcome="hit"}', values: 0+6000x70}
      - {series: 'fenceline_sidecar_reads_total{cache_namespace="fl:q:*",outcome="miss"}', values: 0+6000x70}
      - {series: 'fenceline_sidecar_reads_total{cache_namespace="rare:*",outcome="hit"}', values: 0x70}
      - {series: 'fenceline_sidecar_reads_total{cache_namespace="rare:*",outcome="miss"}', values: 0+5x70}
    alert_rule_test:
      - {alertname: FencelineHitRatioLow, eval_time: 30m, exp_alerts: []}
    promql_expr_test:
      - expr: count(ALERTS{alertname="FencelineHitRatioLow", alertstate="firing"})
        eval_time: 60m
        exp_samples: [{labels: "{}", value: 1}]
  - name: FencelineLatencyHigh
    interval: 1m
    input_series:
      - {series: 'fenceline_sidecar_request_seconds_bucket{le="0.001"}', values: 0+100x20 2000x20}
      - {series: 'fenceline_sidecar_request_seconds_bucket{le="0.1"}', values: 0+100x41}
      - {series: 'fenceline_sidecar_request_seconds_bucket{le="+Inf"}', values: 0+100x41}
    alert_rule_test:
      - {alertname: FencelineLatencyHigh, eval_time: 20m, exp_alerts: []}
    promql_expr_test:
      - expr: count(ALERTS{alertname="FencelineLatencyHigh", alertstate="firing"})
        eval_time: 38m
        exp_samples: [{labels: "{}", value: 1}]
  - name: FencelineEvictionRateHigh
    interval: 1m
    input_series:
      - {series: 'fenceline_sidecar_evictions_total{pod="a"}', values: 0+100x20 3000+1000x30}
      - {series: 'fenceline_sidecar_entries{pod="a"}', values: 1000x51}
    alert_rule_test:
      - {alertname: FencelineEvictionRateHigh, eval_time: 20m, exp_alerts: []}
    promql_expr_test:
      - expr: count(ALERTS{alertname="FencelineEvictionRateHigh", alertstate="firing"})
        eval_time: 45m
        exp_samples: [{labels: "{}", value: 1}]
  - name: FencelineMemoryPressure
    interval: 1m
    input_series:
      - {series: 'fenceline_sidecar_memory_pressure{pod="a"}', values: 0 1 1 0x6 1x10}
    alert_rule_test:
      - {alertname: FencelineMemoryPressure, eval_time: 9m, exp_alerts: []}
    promql_expr_test:
      - expr: count(ALERTS{alertname="FencelineMemoryPressure", alertstate="firing"})
        eval_time: 17m
        exp_samples: [{labels: "{}", value: 1}]
  - name: FencelineBrownout
    interval: 1m
    input_series:
      - {series: 'fenceline_sidecar_brownout{pod="a"}', values: 0x9 2x10}
    alert_rule_test:
      - {alertname: FencelineBrownout, eval_time: 9m, exp_alerts: []}
    promql_expr_test:
      - expr: count(ALERTS{alertname="FencelineBrownout", alertstate="firing"})
        eval_time: 13m
        exp_samples: [{labels: "{}", value: 1}]
  - name: FencelineSharedTierDown
    interval: 1m
    input_series:
      - {series: 'fenceline_sidecar_tier_node_up{pod="a",redis_node="r:6379"}', values: 1x9 0x10}
      - {series: 'fenceline_sidecar_tier_usable_nodes{pod="a"}', values: 2x9 1x10}
    alert_rule_test:
      - {alertname: FencelineSharedTierDown, eval_time: 9m, exp_alerts: []}
    promql_expr_test:
      - expr: count(ALERTS{alertname="FencelineSharedTierDown", alertstate="firing"})
        eval_time: 14m
        exp_samples: [{labels: "{}", value: 1}]
  - name: FencelineCertificateExpiring
    interval: 1m
    input_series:
      - {series: 'fenceline_injector_certificate_expiry_timestamp_seconds', values: 1210200x20}
    alert_rule_test:
      - {alertname: FencelineCertificateExpiring, eval_time: 9m, exp_alerts: []}
    promql_expr_test:
      - expr: count(ALERTS{alertname="FencelineCertificateExpiring", alertstate="firing"})
        eval_time: 12m
        exp_samples: [{labels: "{}", value: 1}]
  - name: FencelineInjectorAbsent
    interval: 1m
    input_series:
      - {series: 'fenceline_injector_certificate_expiry_timestamp_seconds', values: 9999999x9 stale}
    alert_rule_test:
      - {alertname: FencelineInjectorAbsent, eval_time: 9m, exp_alerts: []}
    promql_expr_test:
      - expr: count(ALERTS{alertname="FencelineInjectorAbsent", alertstate="firing"})
        eval_time: 13m
        exp_samples: [{labels: "{}", value: 1}]
  - name: FencelineSidecarsNotScraped
    interval: 1m
    input_series:
      - {series: 'fenceline_invalidator_assigned_partitions', values: 1x60}
      - {series: 'fenceline_sidecar_stale', values: 0x9 stale}
    alert_rule_test:
      - {alertname: FencelineSidecarsNotScraped, eval_time: 35m, exp_alerts: []}
    promql_expr_test:
      - expr: count(ALERTS{alertname="FencelineSidecarsNotScraped", alertstate="firing"})
        eval_time: 45m
        exp_samples: [{labels: "{}", value: 1}]
  - name: FencelineSidecarUnread
    interval: 1m
    input_series:
      - {series: 'fenceline_sidecar_reads_total{instance="a",outcome="hit"}', values: 0+1x99}
      - {series: 'fenceline_sidecar_reads_total{instance="b",outcome="hit"}', values: _x20 0x79}
    alert_rule_test:
      - {alertname: FencelineSidecarUnread, eval_time: 70m, exp_alerts: []}
    promql_expr_test:
      - expr: count(ALERTS{alertname="FencelineSidecarUnread", alertstate="firing"})
        eval_time: 90m
        exp_samples: [{labels: "{}", value: 1}]
  - name: FencelineConfigurationOutdated
    interval: 1m
    input_series:
      - {series: 'fenceline_sidecar_config_outdated', values: 0x19 1x80}
    alert_rule_test:
      - {alertname: FencelineConfigurationOutdated, eval_time: 70m, exp_alerts: []}
    promql_expr_test:
      - expr: count(ALERTS{alertname="FencelineConfigurationOutdated", alertstate="firing"})
        eval_time: 90m
        exp_samples: [{labels: "{}", value: 1}]
  - name: FencelineGitRootMissing
    interval: 1m
    input_series:
      - {series: 'fenceline_sidecar_git_root_missing', values: 1x9 0x9 1x30}
    alert_rule_test:
      - {alertname: FencelineGitRootMissing, eval_time: 25m, exp_alerts: []}
    promql_expr_test:
      - expr: count(ALERTS{alertname="FencelineGitRootMissing", alertstate="firing"})
        eval_time: 40m
        exp_samples: [{labels: "{}", value: 1}]
  - name: FencelineSidecarDegraded
    interval: 1m
    input_series:
      - {series: 'fenceline_sidecar_degraded{setting="audit.path"}', values: 0x9 1x10}
    alert_rule_test:
      - {alertname: FencelineSidecarDegraded, eval_time: 9m, exp_alerts: []}
    promql_expr_test:
      - expr: count(ALERTS{alertname="FencelineSidecarDegraded", alertstate="firing"})
        eval_time: 18m
        exp_samples: [{labels: "{}", value: 1}]
  - name: FencelineValuesCutShort
    interval: 1m
    input_series:
      - {series: 'fenceline_sidecar_cut_short_total{cache_namespace="ref:*",reason="recent_change"}', values: 0+9x60}
      - {series: 'fenceline_sidecar_cut_short_total{cache_namespace="cold:*",reason="no_rule"}', values: 0x29 1+1x30}
    alert_rule_test:
      - {alertname: FencelineValuesCutShort, eval_time: 29m, exp_alerts: []}
    promql_expr_test:
      - expr: count(ALERTS{alertname="FencelineValuesCutShort", alertstate="firing"})
        eval_time: 50m
        exp_samples: [{labels: "{}", value: 1}]
