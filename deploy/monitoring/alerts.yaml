# Prometheus alert rules. They expect each cluster's services under one job, named reknit or
# reknit-SOMETHING. Every gateway reports the whole cluster, so the rules take one figure per job.
# "critical" means that secrets are out of reach, or one more fault from it.
groups:
  - name: reknit-cluster
    rules:
      - alert: ReknitNodeDown
        expr: max by (job, node) (reknit_cluster_node_up) == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.node }} is down"
          description: Start it, with an empty data folder if need be. It is rebuilt by itself.

      - alert: ReknitNoSpareNode
        expr: max by (job) (reknit_cluster_spare_nodes) <= 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Some secrets cannot lose another node
          description: Bring the missing nodes back, and touch no other. See `reknit status`.

      - alert: ReknitVersionsUnreadable
        expr: max by (job) (reknit_cluster_troubled_versions{state="unreadable"}) > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value }} versions cannot be read"
          description: Start the nodes that are down, with their data folders. See `reknit status`.

      - alert: ReknitUnavailable
        expr: min by (job) (reknit_cluster_health{state="unavailable"}) == 1
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Secrets cannot be read
          description: Too few nodes are up, or no coordinator answers. See `reknit status`.

      - alert: ReknitNotWritable
        expr: max by (job) (reknit_cluster_writable) == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: Secrets cannot be stored
          description: Too few nodes are up and have room. See `reknit status`.

      - alert: ReknitVersionsLost
        expr: max by (job, state) (reknit_cluster_troubled_versions{state=~"unrecoverable|disputed"}) > 0
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value }} versions are {{ $labels.state }}"
          description: Keep every disk as it is, and see `reknit status`.

      - alert: ReknitHealingStalled
        expr: >-
          max by (job) (reknit_cluster_node_shares_missing and reknit_cluster_node_up == 1) > 0
          unless max by (job) (increase(reknit_cluster_repaired_bytes_total[10m])) > 0
        for: 45m  # A share counts once it is whole, and the largest may take half an hour.
        labels: {severity: warning}
        annotations:
          summary: Shares are missing from a node that is up, and none is being rebuilt
          description: The repair's error is in `reknit jobs`.

      - alert: ReknitBadShares
        expr: max by (job, node, kind) (increase(reknit_cluster_findings_total[1h])) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.node }} had {{ $labels.kind }} shares"
          description: They are rebuilt by themselves. Unless this was a drill, check its disk.

      - alert: ReknitNodeLying
        expr: max by (job, node) (reknit_cluster_node_lying) == 1
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.node }} keeps giving wrong answers"
          description: Take it as broken into, and use `reknit node replace`.

      - alert: ReknitUpkeepOverdue
        expr: time() - max by (job, kind) (reknit_cluster_upkeep_due_timestamp_seconds) > 2 * 86400
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "A {{ $labels.kind }} is two days overdue"
          description: See `reknit jobs`. A refresh needs every node of a group.

      - alert: ReknitDiskFilling
        expr: >-
          max by (job, node)
          (reknit_cluster_node_disk_free_bytes / reknit_cluster_node_disk_size_bytes) < 0.1
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The disk of {{ $labels.node }} is over 90% full"
          description: Give it room, or use `reknit group add`.

      - alert: ReknitClockWrong
        expr: max by (job, service) (abs(reknit_clock_offset_seconds)) > 30
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The clock of {{ $labels.service }} is over 30 s from the others"
          description: Set it. Tokens are refused once clocks differ by four minutes.

  - name: reknit-services
    rules:
      - alert: ReknitOldSharesKept
        expr: reknit_node_surplus_shares > 0
        for: 6h  # A refresh holds two epochs of a batch until it commits.
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} keeps shares that a refresh should have erased"
          description: The coordinator may be withholding records. See `reknit status --verify`.

      - alert: ReknitServiceSilent
        expr: up{job=~"reknit(-.+)?"} == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} cannot be scraped"
          description: It is down, or Prometheus cannot reach it.

      - alert: ReknitNotWatched
        expr: >-
          count by (job) (up{job=~"reknit(-.+)?"})
          unless count by (job) (reknit_cluster_scheduler_up)
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: No gateway reports the cluster's health
          description: Until one does, no alert about nodes or shares can fire.

      - alert: ReknitCatalogDiskFilling
        expr: reknit_disk_free_bytes / reknit_disk_size_bytes < 0.1 and reknit_coordinator_scheduling
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "The disk of {{ $labels.instance }} is over 90% full"
          description: Nothing can be stored once it is full.

      - alert: ReknitCertificateExpiring
        expr: >-
          min by (job) ({__name__=~"reknit_(cluster_)?certificate_expiry_timestamp_seconds"} > 0)
          - time() < 30 * 86400
        labels: {severity: warning}
        annotations:
          summary: A certificate has under 30 days left
          description: Use `reknit renew`.

      - alert: ReknitRequestsFailing
        expr: >-
          sum by (job) (rate(reknit_http_requests_total{route=~"secrets|vault", status=~"5.."}[5m]))
          / sum by (job) (rate(reknit_http_requests_total{route=~"secrets|vault"}[5m])) > 0.05
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: Over 5% of requests for secrets fail
          description: See the gateway's log, and `reknit status`.
