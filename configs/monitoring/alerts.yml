# Prometheus alerting rules. "page" needs a person now, and "ticket" within a day.
# docs/operations.md says what to do about each.

groups:
  - name: chubby-cell
    rules:
      - alert: ChubbyNoMaster
        # "up" is there even when every replica is down.
        expr: count by (cell) (up{job="chubby"}) unless max by (cell) (chubby_replica_is_master) == 1
        for: 30s
        labels: {severity: page}
        annotations: {summary: "Cell {{ $labels.cell }} has no master"}

      - alert: ChubbyQuorumAtRisk
        expr: >-
          count by (cell) (chubby_replica_behind_seconds < 10 and on (cell, instance) chubby_ready == 1)
          == floor(max by (cell) (chubby_replica_members > 2) / 2) + 1
        for: 10m
        labels: {severity: page}
        annotations: {summary: "Cell {{ $labels.cell }} stops if it loses one more replica"}

      - alert: ChubbyFrequentFailOvers
        expr: max by (cell) (delta(chubby_replica_epoch[30m]) and min_over_time(chubby_replica_epoch[30m]) > 0) > 6
        labels: {severity: ticket}
        annotations: {summary: "Cell {{ $labels.cell }} keeps changing its master"}

      - alert: ChubbyWritesRefused
        expr: max by (cell) (chubby_cell_writes_refused) == 1
        for: 1m
        labels: {severity: page}
        annotations: {summary: "Cell {{ $labels.cell }} refuses writes for lack of space"}

      - alert: ChubbyQuotaNearlyFull
        expr: max by (cell) (chubby_cell_stored_bytes / chubby_cell_quota_bytes) > 0.8
        for: 10m
        labels: {severity: ticket}
        annotations: {summary: "Cell {{ $labels.cell }} has used over 80% of its quota"}

      - alert: ChubbySlowCommits
        expr: histogram_quantile(0.99, sum by (cell, le) (rate(chubby_replica_commit_seconds_bucket[5m]))) > 0.25
        for: 10m
        labels: {severity: ticket}
        annotations: {summary: "Commits in cell {{ $labels.cell }} take over 250 ms"}

      - alert: ChubbyOverloaded
        expr: sum by (cell) (rate(chubby_replica_shed_calls_total[5m])) > 0
        for: 10m
        labels: {severity: page}
        annotations: {summary: "The master of cell {{ $labels.cell }} turns calls away"}

      - alert: ChubbyWritesBlocked
        expr: max by (cell) (chubby_cell_blocked_writes) > 0
        for: 5m
        labels: {severity: ticket}
        annotations: {summary: "Writes in cell {{ $labels.cell }} keep waiting for clients' caches"}

      - alert: ChubbySessionsExpiring
        expr: sum by (cell) (increase(chubby_cell_expired_sessions_total[10m])) > 10 + 0.1 * max by (cell) (chubby_cell_sessions)
        labels: {severity: ticket}
        annotations: {summary: "Many sessions of cell {{ $labels.cell }} have expired"}

      - alert: ChubbyInternalErrors
        expr: sum by (cell) (increase(chubby_replica_faults_total[15m])) > 0
        labels: {severity: ticket}
        annotations: {summary: "The master of cell {{ $labels.cell }} has had an internal fault"}

  - name: chubby-processes
    rules:
      - alert: ChubbyProcessDown
        expr: up{job="chubby"} == 0
        for: 5m
        labels: {severity: ticket}
        annotations: {summary: "{{ $labels.instance }} does not answer"}

      - alert: ChubbyNotReady
        expr: chubby_ready == 0
        for: 5m
        labels: {severity: ticket}
        annotations: {summary: "{{ $labels.instance }} is not ready"}

      - alert: ChubbyCutOffFromCell
        expr: chubby_connected == 0
        for: 2m
        labels: {severity: page}
        annotations: {summary: "{{ $labels.service }} at {{ $labels.instance }} cannot reach the master"}

      - alert: ChubbyReplicaBehind
        expr: chubby_replica_behind_seconds > 10
        for: 5m
        labels: {severity: ticket}
        annotations: {summary: "Replica {{ $labels.instance }} is behind the master"}

      - alert: ChubbyDiskStalled
        expr: chubby_replica_disk_stalled == 1
        for: 1m
        labels: {severity: page}
        annotations: {summary: "The disk of replica {{ $labels.instance }} does not answer"}

      - alert: ChubbyDiskNearlyFull
        # Room for the log, and for a second copy of the database.
        expr: chubby_replica_disk_free_bytes < 512 * 1024 * 1024 + chubby_replica_database_bytes
        for: 5m
        labels: {severity: ticket}
        annotations: {summary: "The disk of replica {{ $labels.instance }} is nearly full"}

      - alert: ChubbyDescriptorsNearlyUsed
        expr: process_open_fds{job="chubby"} / process_max_fds > 0.8
        for: 5m
        labels: {severity: ticket}
        annotations: {summary: "{{ $labels.instance }} has used over 80% of its file descriptors"}

      - alert: ChubbyCertificateExpiring
        expr: chubby_certificate_expiry_timestamp_seconds - time() < 30 * 86400
        labels: {severity: ticket}
        annotations: {summary: "The {{ $labels.use }} certificate of {{ $labels.instance }} expires within 30 days"}

      - alert: ChubbyMalformedNames
        expr: max by (cell) (chubby_dns_malformed_names + chubby_dns_malformed_zones) > 0
        for: 15m
        labels: {severity: ticket}
        annotations: {summary: "DNS skips malformed files in cell {{ $labels.cell }}"}

      - alert: ChubbyProxyEmergency
        expr: chubby_proxy_emergency == 1
        for: 2m
        labels: {severity: page}
        annotations: {summary: "Proxy {{ $labels.instance }} is in emergency mode"}

  - name: chubby-data
    rules:
      - alert: ChubbyMirrorBehind
        expr: chubby_mirror_lag_seconds > 30
        for: 2m
        labels: {severity: ticket}
        annotations: {summary: "The copy that mirror {{ $labels.instance }} keeps is behind its source"}

      - alert: ChubbyReplicaDiverged
        expr: chubby_replica_diverged == 1
        labels: {severity: page}
        annotations: {summary: "The data of replica {{ $labels.instance }} differs from the others'"}

      - alert: ChubbyBackupOverdue
        expr: time() - max by (cell) (chubby_backup_last_success_timestamp_seconds) > 2 * max by (cell) (chubby_backup_interval_seconds)
        for: 15m
        labels: {severity: ticket}
        annotations: {summary: "Cell {{ $labels.cell }} has missed its backups"}
