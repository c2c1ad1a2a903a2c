# For `promtool test rules`. Two gateways report the same cluster.
rule_files: [../../../deploy/monitoring/alerts.yaml]
evaluation_interval: 1m

tests:
  - name: a lost node fires once, and one that only restarts does not
    interval: 1m
    input_series:
      - {series: 'reknit_cluster_node_up{job="reknit",instance="a",node="node-1"}', values: 1 0 1x10}
      - {series: 'reknit_cluster_node_up{job="reknit",instance="a",node="node-2"}', values: 1 0x5 1x5}
      - {series: 'reknit_cluster_node_up{job="reknit",instance="b",node="node-2"}', values: 1 0x5 1x5}
    alert_rule_test:
      - {eval_time: 2m, alertname: ReknitNodeDown, exp_alerts: []}
      - eval_time: 4m
        alertname: ReknitNodeDown
        exp_alerts:
          - exp_labels: {job: reknit, node: node-2, severity: warning}
            exp_annotations:
              summary: node-2 is down
              description: Start it, with an empty data folder if need be. It is rebuilt by itself.
      - {eval_time: 8m, alertname: ReknitNodeDown, exp_alerts: []}

  - name: the second lost node is critical
    interval: 1m
    input_series:
      - {series: 'reknit_cluster_spare_nodes{job="reknit",instance="a"}', values: 2 1x3 0x5}
    promql_expr_test:
      - {eval_time: 4m, expr: ALERTS, exp_samples: []}
      - eval_time: 7m
        expr: count by (alertname, severity) (ALERTS{alertstate="firing"})
        exp_samples: [{labels: '{alertname="ReknitNoSpareNode",severity="critical"}', value: 1}]

  - name: versions that cannot be read are counted once
    interval: 1m
    input_series:
      - series: reknit_cluster_troubled_versions{job="reknit",instance="a",state="unreadable"}
        values: 0x2 215x5
      - series: reknit_cluster_troubled_versions{job="reknit",instance="b",state="unreadable"}
        values: 0x2 215x5
    alert_rule_test:
      - {eval_time: 2m, alertname: ReknitVersionsUnreadable, exp_alerts: []}
      - eval_time: 5m
        alertname: ReknitVersionsUnreadable
        exp_alerts:
          - exp_labels: {job: reknit, severity: critical}
            exp_annotations:
              summary: 215 versions cannot be read
              description: Start the nodes that are down, with their data folders. See `reknit status`.

  - name: a long repair is not a stalled one, until it stops
    interval: 1m
    input_series:
      - {series: 'reknit_cluster_node_up{job="reknit",node="node-2"}', values: 1x110}
      - {series: 'reknit_cluster_node_shares_missing{job="reknit",node="node-2"}', values: 9x110}
      - {series: 'reknit_cluster_repaired_bytes_total{job="reknit"}', values: 0+100x40 4000x70}
    promql_expr_test:
      - {eval_time: 40m, expr: ALERTS, exp_samples: []}
      - eval_time: 100m
        expr: count by (alertname) (ALERTS{alertstate="firing"})
        exp_samples: [{labels: '{alertname="ReknitHealingStalled"}', value: 1}]

  - name: losing the only gateway does not silence everything
    interval: 1m
    input_series:
      - {series: 'up{job="reknit",instance="gateway"}', values: 1 1 0x10}
      - {series: 'reknit_cluster_scheduler_up{job="reknit",instance="gateway"}', values: 1 1 stale}
    promql_expr_test:
      - {eval_time: 1m, expr: ALERTS, exp_samples: []}
      - eval_time: 5m
        expr: count by (alertname) (ALERTS{alertstate="firing"})
        exp_samples: [{labels: '{alertname="ReknitNotWatched"}', value: 1}]

  - name: the first certificate to expire counts
    interval: 1m
    input_series:
      - {series: 'reknit_certificate_expiry_timestamp_seconds{job="reknit"}', values: 9000000x5}
      - series: reknit_cluster_certificate_expiry_timestamp_seconds{job="reknit"}
        values: 9000000x2 2000000x2
    promql_expr_test:
      - {eval_time: 1m, expr: ALERTS, exp_samples: []}
      - eval_time: 4m
        expr: count by (alertname) (ALERTS{alertstate="firing"})
        exp_samples: [{labels: '{alertname="ReknitCertificateExpiring"}', value: 1}]

  - name: a clock that is behind is as wrong as one that is ahead
    interval: 1m
    input_series:
      - {series: 'reknit_clock_offset_seconds{job="reknit",service="node-1"}', values: 0x2 -600x10}
      - {series: 'reknit_clock_offset_seconds{job="reknit",service="node-2"}', values: 20x12}
    promql_expr_test:
      - {eval_time: 2m, expr: ALERTS, exp_samples: []}
      - eval_time: 10m
        expr: count by (alertname, service) (ALERTS{alertstate="firing"})
        exp_samples: [{labels: '{alertname="ReknitClockWrong",service="node-1"}', value: 1}]

  - name: old shares count only when they outlast a refresh
    interval: 5m
    input_series:
      - {series: 'reknit_node_surplus_shares{job="reknit",instance="a"}', values: 9x12 0x72}
      - {series: 'reknit_node_surplus_shares{job="reknit",instance="b"}', values: 9x84}
    promql_expr_test:
      - eval_time: 7h
        expr: count by (alertname, instance) (ALERTS{alertstate="firing"})
        exp_samples: [{labels: '{alertname="ReknitOldSharesKept",instance="b"}', value: 1}]
