groups:
  - name: fenceline
    rules:
      - alert: FencelineLagHigh
        expr: |
          count by (source, stage) (
            fenceline_sidecar_lag_cause == 1 and ignoring (stage, cause) fenceline_sidecar_lagging == 1
          )
        for: 30s
        labels: {severity: warning}
        annotations:
          summary: "Lag of {{ $labels.source }} is past warn_lag in {{ $value }} pods, at the stage {{ $labels.stage }}."
          runbook_url: runbooks/lag.md#find-the-late-stage
      - alert: FencelineFailingClosed
        expr: avg(max without (source) (fenceline_sidecar_stale)) >= 0.5
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "{{ $value | humanizePercentage }} of the sidecars answer STALE."
          runbook_url: runbooks/lag.md#find-the-late-stage
      - alert: FencelineSomePodsStale
        expr: avg(max without (source) (fenceline_sidecar_stale)) > 0 < 0.5
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of the sidecars answer STALE, and the others do not."
          runbook_url: runbooks/lag.md#bus-to-sidecar
      - alert: FencelineInvalidatorAbsent
        expr: count(fenceline_sidecar_stale) unless count(fenceline_invalidator_assigned_partitions)
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Sidecars run, and no invalidator is scraped."
          runbook_url: runbooks/lag.md#invalidator-backlog
      - alert: FencelineErrorBudgetBurnsFast
        expr: |
          sum(rate(fenceline_sidecar_reads_total{outcome="stale"}[1h])) / sum(rate(fenceline_sidecar_reads_total[1h])) > 14.4 * 0.001
          and
          sum(rate(fenceline_sidecar_reads_total{outcome="stale"}[5m])) / sum(rate(fenceline_sidecar_reads_total[5m])) > 14.4 * 0.001
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "At this share of STALE reads, the 99.9% budget of 30 days lasts about two days."
          runbook_url: runbooks/lag.md#error-budget
      - alert: FencelineErrorBudgetBurnsSlowly
        expr: |
          sum(rate(fenceline_sidecar_reads_total{outcome="stale"}[6h])) / sum(rate(fenceline_sidecar_reads_total[6h])) > 6 * 0.001
          and
          sum(rate(fenceline_sidecar_reads_total{outcome="stale"}[30m])) / sum(rate(fenceline_sidecar_reads_total[30m])) > 6 * 0.001
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "At this share of STALE reads, the 99.9% budget of 30 days lasts five days."
          runbook_url: runbooks/lag.md#error-budget
      - alert: FencelineWideningStorm
        expr: sum by (source, cause) (rate(fenceline_invalidator_widenings_total[5m])) > 0.2
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.source }} drops whole prefixes {{ $value | humanize }} times a second, for {{ $labels.cause }}."
          runbook_url: runbooks/hits.md#widenings
      - alert: FencelineUndecodableRecords
        expr: sum by (source) (increase(fenceline_invalidator_undecodable_records_total[10m])) > 0
        labels: {severity: warning}
        annotations:
          summary: "Records of {{ $labels.source }} cannot be read."
          runbook_url: runbooks/hits.md#widenings
      - alert: FencelineRuleBlind
        expr: max by (source, table, rule) (fenceline_invalidator_rule_state{state="blind"}) == 1
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "Writes of {{ $labels.table }} do not arrive, so the keys of {{ $labels.rule }} end at max_lag. `fenceline status` gives the cause and the cure."
          runbook_url: runbooks/hits.md#rule-states
      - alert: FencelineRuleUnverified
        expr: count by (source) (max by (source, table, rule) (fenceline_invalidator_rule_state{state="unverified"}) == 1)
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} rules of {{ $labels.source }} cannot be verified, so their keys end at max_lag. `fenceline status` gives the cause and the cure."
          runbook_url: runbooks/hits.md#rule-states
      - alert: FencelineProfileLost
        expr: max by (source, part) (fenceline_invalidator_profile_lost) == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "The {{ $labels.part }} of {{ $labels.source }} cannot be read, so a change there goes unseen."
          runbook_url: runbooks/hits.md#rule-states
      - alert: FencelineSlotRetainsLog
        expr: max by (source, slot) (fenceline_invalidator_slot_retained_bytes) > 2 * 1024 ^ 3
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "The replication slot {{ $labels.slot }} keeps {{ $value | humanize1024 }}B of log on the disk of {{ $labels.source }}'s database."
          runbook_url: runbooks/database.md#replication-slot
      - alert: FencelineWritesAtRisk
        expr: max by (source) (fenceline_invalidator_writes_at_risk) > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "A publication makes updates of a table of {{ $labels.source }} fail, or soon could."
          runbook_url: runbooks/database.md#writes-at-risk
      - alert: FencelineClockFault
        expr: count by (source) (fenceline_sidecar_lag_cause{cause="clock_fault"} == 1)
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "Watermarks of {{ $labels.source }} lie in the future of {{ $value }} pods."
          runbook_url: runbooks/lag.md#clocks
      - alert: FencelineMissingRule
        expr: sum by (cache_namespace) (increase(fenceline_sidecar_unannounced_changes_total[30m])) > 0
        labels: {severity: warning}
        annotations:
          summary: "Values in {{ $labels.cache_namespace }} change with no invalidation."
          runbook_url: runbooks/wrong-values.md#missing-rule
      - alert: FencelineHitRatioLow
        expr: |
          sum by (cache_namespace) (rate(fenceline_sidecar_reads_total{outcome="hit",cache_namespace!="fl:q:*"}[10m]))
          / (sum by (cache_namespace) (rate(fenceline_sidecar_reads_total{outcome!="stale"}[10m])) > 10) < 0.8
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value | humanizePercentage }} of the reads of {{ $labels.cache_namespace }} hit."
          runbook_url: runbooks/hits.md#hit-ratio
      - alert: FencelineLatencyHigh
        expr: histogram_quantile(0.9, sum by (le) (rate(fenceline_sidecar_request_seconds_bucket[5m]))) > 0.005
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "A tenth of the requests take over {{ $value | humanizeDuration }}."
          runbook_url: runbooks/sidecar.md#latency
      - alert: FencelineEvictionRateHigh
        expr: avg(rate(fenceline_sidecar_evictions_total[5m]) * 60 / (fenceline_sidecar_entries > 0)) > 0.5
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The sidecars evict {{ $value | humanizePercentage }} of their entries every minute."
          runbook_url: runbooks/sidecar.md#memory
      - alert: FencelineMemoryPressure
        expr: count(fenceline_sidecar_memory_pressure == 1)
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} sidecars refuse fills for want of memory."
          runbook_url: runbooks/sidecar.md#memory
      - alert: FencelineBrownout
        expr: count(fenceline_sidecar_brownout > 0)
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} sidecars shed reads to spare the origin."
          runbook_url: runbooks/hits.md#brownout
      - alert: FencelineSharedTierDown
        expr: |
          avg by (redis_node) (fenceline_sidecar_tier_node_up) < 0.5
          or count(fenceline_sidecar_tier_usable_nodes == 0) > count(fenceline_sidecar_tier_usable_nodes) / 2
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Most sidecars cannot use the shared tier {{ $labels.redis_node }}."
          runbook_url: runbooks/hits.md#shared-tier
      - alert: FencelineCertificateExpiring
        expr: min(fenceline_injector_certificate_expiry_timestamp_seconds) - time() < 14 * 86400
        labels: {severity: warning}
        annotations:
          summary: "The injector's certificate ends in {{ $value | humanizeDuration }}."
          runbook_url: runbooks/cluster.md#certificate
      - alert: FencelineInjectorAbsent
        # The chart records `fenceline:expected` for what it has scraped. A new install gets ten minutes.
        expr: |
          count(fenceline:expected{role="injector"} offset 10m or last_over_time(fenceline_injector_certificate_expiry_timestamp_seconds[1d]))
          unless count(fenceline_injector_certificate_expiry_timestamp_seconds)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "No injector is scraped. Labelled pods are refused, or start with no sidecar."
          runbook_url: runbooks/cluster.md#injector
      - alert: FencelineSidecarsNotScraped
        expr: count(fenceline:expected{role="sidecar"} or fenceline_invalidator_assigned_partitions) unless count(fenceline_sidecar_stale)
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "No sidecar is scraped, so no alert on freshness can fire."
          runbook_url: runbooks/cluster.md#idle-sidecars
      - alert: FencelineSidecarUnread
        expr: count(sum by (instance) (fenceline_sidecar_reads_total) == 0)
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} sidecars have had no read since they started, over an hour ago."
          runbook_url: runbooks/cluster.md#idle-sidecars
      - alert: FencelineConfigurationOutdated
        expr: count(fenceline_sidecar_config_outdated == 1)
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} sidecars still run with an earlier configuration."
          runbook_url: runbooks/upgrades.md#a-new-configuration
      - alert: FencelineGitRootMissing
        expr: count(fenceline_sidecar_git_root_missing == 1)
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} sidecars cannot use `git.root`, and serve no Git objects."
          runbook_url: runbooks/sidecar.md#git-root
      - alert: FencelineSidecarDegraded
        expr: count by (setting) (fenceline_sidecar_degraded == 1)
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} sidecars have started without what `{{ $labels.setting }}` asks for."
          runbook_url: runbooks/sidecar.md#degraded
      - alert: FencelineValuesCutShort
        expr: sum by (cache_namespace, reason) (rate(fenceline_sidecar_cut_short_total{reason!~"recent_change|no_lease"}[10m])) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "Values of {{ $labels.cache_namespace }} end at max_lag, before their TTL, for {{ $labels.reason }}. `fenceline status` gives example keys and the cure."
          runbook_url: runbooks/hits.md#values-cut-short
