# For promtool. Each case lists every alert that is firing at its time, so an alert that is too eager fails too.
rule_files: [../../../configs/monitoring/alerts.yml]
evaluation_interval: 1m

tests:
  - name: a healthy cell, with one fail-over, and a lone replica
    interval: 1m
    input_series:
      - {series: 'up{job="chubby",cell="a",instance="1"}', values: 1x60}
      - {series: 'up{job="other",instance="9"}', values: 0x60}
      - {series: 'chubby_replica_is_master{cell="a",instance="1"}', values: 1x20 0x39}
      - {series: 'chubby_replica_is_master{cell="a",instance="2"}', values: 0x20 1x39}
      - {series: 'chubby_replica_epoch{cell="a",instance="1"}', values: 70x20 71x19 0 71x19}
      - {series: 'chubby_replica_members{cell="a",instance="1"}', values: 3x60}
      - {series: 'chubby_replica_members{cell="lone",instance="4"}', values: 1x60}
      - {series: 'chubby_ready{cell="a",instance="1"}', values: 1x60}
      - {series: 'chubby_ready{cell="a",instance="2"}', values: 1x60}
      - {series: 'chubby_ready{cell="a",instance="3"}', values: 1x60}
      - {series: 'chubby_ready{cell="lone",instance="4"}', values: 1x60}
      - {series: 'chubby_replica_behind_seconds{cell="a",instance="1"}', values: 0.2x60}
      - {series: 'chubby_replica_behind_seconds{cell="a",instance="2"}', values: 0.2x60}
      - {series: 'chubby_replica_behind_seconds{cell="a",instance="3"}', values: 0.2x60}
      - {series: 'chubby_replica_behind_seconds{cell="lone",instance="4"}', values: 0.2x60}
      - {series: 'chubby_replica_commit_seconds_bucket{cell="a",le="0.01"}', values: 0+100x60}
      - {series: 'chubby_replica_commit_seconds_bucket{cell="a",le="+Inf"}', values: 0+100x60}
      - {series: 'chubby_replica_shed_calls_total{cell="a"}', values: 0x40 50x19}
      - {series: 'chubby_replica_faults_total{cell="a"}', values: 0x60}
      - {series: 'chubby_replica_disk_stalled{cell="a"}', values: 0x60}
      - {series: 'chubby_replica_diverged{cell="a"}', values: 0x60}
      - {series: 'chubby_replica_disk_free_bytes{cell="a"}', values: 8000000000x60}
      - {series: 'chubby_replica_database_bytes{cell="a"}', values: 2000000000x60}
      - {series: 'chubby_cell_writes_refused{cell="a"}', values: 0x60}
      - {series: 'chubby_cell_stored_bytes{cell="a"}', values: 70x60}
      - {series: 'chubby_cell_quota_bytes{cell="a"}', values: 100x60}
      - {series: 'chubby_cell_blocked_writes{cell="a"}', values: 0x43 3 3 0x14}
      - {series: 'chubby_cell_sessions{cell="a"}', values: 1000x60}
      - {series: 'chubby_cell_expired_sessions_total{cell="a"}', values: 0+5x60}
      - {series: 'chubby_connected{cell="a",service="dns"}', values: 1x60}
      - {series: 'chubby_proxy_emergency{cell="a"}', values: 0x60}
      - {series: 'chubby_mirror_lag_seconds{cell="a"}', values: 0.9x44 50 0.9x14}
      - {series: 'chubby_dns_malformed_names{cell="a"}', values: 0x60}
      - {series: 'chubby_dns_malformed_zones{cell="a"}', values: 0x60}
      - {series: 'chubby_certificate_expiry_timestamp_seconds{cell="a",use="peer"}', values: 3000000x60}
      - {series: 'chubby_backup_last_success_timestamp_seconds{cell="a"}', values: 0+60x60}
      - {series: 'chubby_backup_interval_seconds{cell="a"}', values: 60x60}
      - {series: 'process_open_fds{job="chubby",cell="a"}', values: 50x60}
      - {series: 'process_max_fds{job="chubby",cell="a"}', values: 100x60}
    promql_expr_test:
      - {expr: &firing 'count by (alertname, cell) (ALERTS{alertstate="firing"})', eval_time: 22m, exp_samples: []}
      - {expr: *firing, eval_time: 45m, exp_samples: []}
      - {expr: *firing, eval_time: 60m, exp_samples: []}

  - name: cells that have lost replicas
    interval: 1m
    input_series:
      - {series: 'up{job="chubby",cell="gone",instance="1"}', values: 0x20}
      - {series: 'up{job="chubby",cell="minority",instance="2"}', values: 1x20}
      - {series: 'chubby_replica_is_master{cell="minority",instance="2"}', values: 0x20}
      - {series: 'chubby_ready{cell="minority",instance="2"}', values: 0x20}
      - {series: 'chubby_connected{cell="minority",instance="3",service="dns"}', values: 0x20}
      - {series: 'chubby_replica_members{cell="bare",instance="4"}', values: 3x20}
      - {series: 'chubby_ready{cell="bare",instance="4"}', values: 1x20}
      - {series: 'chubby_ready{cell="bare",instance="5"}', values: 1x20}
      - {series: 'chubby_ready{cell="bare",instance="6"}', values: 1x20}
      - {series: 'chubby_replica_behind_seconds{cell="bare",instance="4"}', values: 0.1x20}
      - {series: 'chubby_replica_behind_seconds{cell="bare",instance="5"}', values: 0.1x20}
      - {series: 'chubby_replica_behind_seconds{cell="bare",instance="6"}', values: 0+60x20}
    promql_expr_test:
      - expr: *firing
        eval_time: 20m
        exp_samples:
          - {value: 1, labels: '{alertname="ChubbyNoMaster",cell="gone"}'}
          - {value: 1, labels: '{alertname="ChubbyProcessDown",cell="gone"}'}
          - {value: 1, labels: '{alertname="ChubbyNoMaster",cell="minority"}'}
          - {value: 1, labels: '{alertname="ChubbyNotReady",cell="minority"}'}
          - {value: 1, labels: '{alertname="ChubbyCutOffFromCell",cell="minority"}'}
          - {value: 1, labels: '{alertname="ChubbyQuorumAtRisk",cell="bare"}'}
          - {value: 1, labels: '{alertname="ChubbyReplicaBehind",cell="bare"}'}

  - name: a cell in every other kind of trouble
    interval: 1m
    input_series:
      - {series: 'chubby_replica_epoch{cell="a"}', values: 1+1x30}
      - {series: 'chubby_replica_commit_seconds_bucket{cell="a",le="0.25"}', values: 0+90x30}
      - {series: 'chubby_replica_commit_seconds_bucket{cell="a",le="1"}', values: 0+100x30}
      - {series: 'chubby_replica_commit_seconds_bucket{cell="a",le="+Inf"}', values: 0+100x30}
      - {series: 'chubby_replica_shed_calls_total{cell="a"}', values: 0+50x30}
      - {series: 'chubby_replica_faults_total{cell="a"}', values: 0x25 1x4}
      - {series: 'chubby_replica_disk_stalled{cell="a"}', values: 1x30}
      - {series: 'chubby_replica_diverged{cell="a"}', values: 1x30}
      - {series: 'chubby_replica_disk_free_bytes{cell="a"}', values: 2000000000x30}
      - {series: 'chubby_replica_database_bytes{cell="a"}', values: 2000000000x30}
      - {series: 'chubby_cell_writes_refused{cell="a"}', values: 1x30}
      - {series: 'chubby_cell_stored_bytes{cell="a"}', values: 90x30}
      - {series: 'chubby_cell_quota_bytes{cell="a"}', values: 100x30}
      - {series: 'chubby_cell_blocked_writes{cell="a"}', values: 3x30}
      - {series: 'chubby_cell_sessions{cell="a"}', values: 1000x30}
      - {series: 'chubby_cell_expired_sessions_total{cell="a"}', values: 0+20x30}
      - {series: 'chubby_proxy_emergency{cell="a"}', values: 1x30}
      - {series: 'chubby_mirror_lag_seconds{cell="a"}', values: 0+60x30}
      - {series: 'chubby_dns_malformed_names{cell="a"}', values: 1x30}
      - {series: 'chubby_dns_malformed_zones{cell="a"}', values: 0x30}
      - {series: 'chubby_certificate_expiry_timestamp_seconds{cell="a",use="peer"}', values: 2000000x30}
      - {series: 'chubby_backup_last_success_timestamp_seconds{cell="a"}', values: 60x30}
      - {series: 'chubby_backup_interval_seconds{cell="a"}', values: 60x30}
      - {series: 'process_open_fds{job="chubby",cell="a"}', values: 90x30}
      - {series: 'process_max_fds{job="chubby",cell="a"}', values: 100x30}
    promql_expr_test:
      - expr: *firing
        eval_time: 30m
        exp_samples:
          - {value: 1, labels: '{alertname="ChubbyFrequentFailOvers",cell="a"}'}
          - {value: 1, labels: '{alertname="ChubbySlowCommits",cell="a"}'}
          - {value: 1, labels: '{alertname="ChubbyOverloaded",cell="a"}'}
          - {value: 1, labels: '{alertname="ChubbyInternalErrors",cell="a"}'}
          - {value: 1, labels: '{alertname="ChubbyDiskStalled",cell="a"}'}
          - {value: 1, labels: '{alertname="ChubbyReplicaDiverged",cell="a"}'}
          - {value: 1, labels: '{alertname="ChubbyDiskNearlyFull",cell="a"}'}
          - {value: 1, labels: '{alertname="ChubbyWritesRefused",cell="a"}'}
          - {value: 1, labels: '{alertname="ChubbyQuotaNearlyFull",cell="a"}'}
          - {value: 1, labels: '{alertname="ChubbyWritesBlocked",cell="a"}'}
          - {value: 1, labels: '{alertname="ChubbySessionsExpiring",cell="a"}'}
          - {value: 1, labels: '{alertname="ChubbyProxyEmergency",cell="a"}'}
          - {value: 1, labels: '{alertname="ChubbyMirrorBehind",cell="a"}'}
          - {value: 1, labels: '{alertname="ChubbyMalformedNames",cell="a"}'}
          - {value: 1, labels: '{alertname="ChubbyCertificateExpiring",cell="a"}'}
          - {value: 1, labels: '{alertname="ChubbyBackupOverdue",cell="a"}'}
          - {value: 1, labels: '{alertname="ChubbyDescriptorsNearlyUsed",cell="a"}'}
