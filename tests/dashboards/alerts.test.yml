# For `promtool test rules`. Each alert is quiet at first, and then fires for "ill" but not "well".
rule_files:
  - ../../dashboards/alerts.yml
tests:
  - interval: 1m
    input_series:
      - series: up{instance="ill",job="apna"}
        values: 0+0x30
      - series: up{instance="well",job="apna"}
        values: 1 0 1+0x28
    alert_rule_test:
      - {alertname: ApnaDaemonDown, eval_time: 1m, exp_alerts: []}
      - alertname: ApnaDaemonDown
        eval_time: 20m
        exp_alerts:
          - exp_labels: {instance: ill, severity: critical, job: apna}
            exp_annotations:
              summary: The daemon does not answer scrapes.

  - interval: 1m
    input_series:
      - series: apna_problems{instance="ill"}
        values: 1+0x30
      - series: apna_problems{instance="well"}
        values: 1+0x5 0+0x24
    alert_rule_test:
      - {alertname: ApnaDaemonHasProblems, eval_time: 9m, exp_alerts: []}
      - alertname: ApnaDaemonHasProblems
        eval_time: 20m
        exp_alerts:
          - exp_labels: {instance: ill, severity: warning}
            exp_annotations:
              summary: The daemon's status lists a problem.

  - interval: 1m
    input_series:
      - series: apna_router_table_entries{instance="ill",table="hosts"}
        values: 81+0x30
      - series: apna_router_table_entries{instance="well",table="hosts"}
        values: 79+0x30
      - series: apna_router_table_capacity{instance="ill",table="hosts"}
        values: 100+0x30
      - series: apna_router_table_capacity{instance="well",table="hosts"}
        values: 100+0x30
    alert_rule_test:
      - {alertname: ApnaTableNearlyFull, eval_time: 9m, exp_alerts: []}
      - alertname: ApnaTableNearlyFull
        eval_time: 20m
        exp_alerts:
          - exp_labels: {instance: ill, severity: warning, table: hosts}
            exp_annotations:
              summary: A table of the router is over 80% full.

  - interval: 1m
    input_series:
      - series: apna_router_unplaced_records{instance="ill"}
        values: 3+0x30
      - series: apna_router_unplaced_records{instance="well"}
        values: 0+0x30
    alert_rule_test:
      - {alertname: ApnaRecordsNotInForce, eval_time: 0m, exp_alerts: []}
      - alertname: ApnaRecordsNotInForce
        eval_time: 20m
        exp_alerts:
          - exp_labels: {instance: ill, severity: critical}
            exp_annotations:
              summary: Records are not in force, because their table is full.

  - interval: 1m
    input_series:
      - series: apna_router_follower_lag_seconds{instance="ill"}
        values: 9+0x30
      - series: apna_router_follower_lag_seconds{instance="well"}
        values: 0.1+0x30
    alert_rule_test:
      - {alertname: ApnaFollowerLagging, eval_time: 1m, exp_alerts: []}
      - alertname: ApnaFollowerLagging
        eval_time: 20m
        exp_alerts:
          - exp_labels: {instance: ill, severity: critical}
            exp_annotations:
              summary: The router's tables are more than 5 s behind the store.

  - interval: 1m
    input_series:
      - series: apna_router_packets_total{instance="ill",direction="egress",verdict="no_route"}
        values: 0+600x30
      - series: apna_router_packets_total{instance="well",direction="egress",verdict="no_route"}
        values: 0+6x30
      - series: apna_router_packets_total{instance="ill",direction="egress",verdict="forwarded"}
        values: 0+6000x30
      - series: apna_router_packets_total{instance="well",direction="egress",verdict="forwarded"}
        values: 0+6000x30
    alert_rule_test:
      - {alertname: ApnaRouterCannotForward, eval_time: 4m, exp_alerts: []}
      - alertname: ApnaRouterCannotForward
        eval_time: 20m
        exp_alerts:
          - exp_labels: {instance: ill, severity: critical, verdict: no_route}
            exp_annotations:
              summary: The router drops valid packets that it cannot send on.

  - interval: 1m
    input_series:
      - series: apna_router_can_forward{instance="ill"}
        values: 0+0x30
      - series: apna_router_can_forward{instance="well"}
        values: 1+0x30
    alert_rule_test:
      - {alertname: ApnaRouterOutOfService, eval_time: 0m, exp_alerts: []}
      - alertname: ApnaRouterOutOfService
        eval_time: 20m
        exp_alerts:
          - exp_labels: {instance: ill, severity: critical}
            exp_annotations:
              summary: The router fails its forwarding check.

  - interval: 1m
    input_series:
      - series: apna_router_packets_total{instance="ill",direction="egress",verdict="stale_time"}
        values: 0+600x30
      - series: apna_router_packets_total{instance="well",direction="egress",verdict="stale_time"}
        values: 0+6x30
    alert_rule_test:
      - {alertname: ApnaStalePackets, eval_time: 9m, exp_alerts: []}
      - alertname: ApnaStalePackets
        eval_time: 20m
        exp_alerts:
          - exp_labels: {instance: ill, severity: warning, direction: egress, verdict: stale_time}
            exp_annotations:
              summary: The router drops packets whose time is off.

  - interval: 1m
    input_series:
      - series: apna_router_packets_total{instance="ill",direction="egress",verdict="bad_mac"}
        values: 0+4000x30
      - series: apna_router_packets_total{instance="well",direction="egress",verdict="bad_mac"}
        values: 0+4000x30
      - series: apna_router_packets_total{instance="ill",direction="egress",verdict="replay"}
        values: 0+4000x30
      - series: apna_router_packets_total{instance="well",direction="egress",verdict="replay"}
        values: 0+0x30
    alert_rule_test:
      - {alertname: ApnaForgedPackets, eval_time: 9m, exp_alerts: []}
      - alertname: ApnaForgedPackets
        eval_time: 20m
        exp_alerts:
          - exp_labels: {instance: ill, severity: warning, direction: egress}
            exp_annotations:
              summary: The router drops many forged or replayed packets.

  - interval: 1m
    input_series:
      - series: apna_router_port_drops_total{instance="ill",side="inside"}
        values: 0+6000x30
      - series: apna_router_port_drops_total{instance="well",side="inside"}
        values: 0+60x30
    alert_rule_test:
      - {alertname: ApnaPortsLoseFrames, eval_time: 9m, exp_alerts: []}
      - alertname: ApnaPortsLoseFrames
        eval_time: 20m
        exp_alerts:
          - exp_labels: {instance: ill, severity: warning, side: inside}
            exp_annotations:
              summary: The drivers of the router's ports lose frames.

  - interval: 1m
    input_series:
      - series: apna_service_requests_total{instance="ill",service="ms",status="try_later"}
        values: 0+20x30
      - series: apna_service_requests_total{instance="well",service="ms",status="try_later"}
        values: 0+5x30
      - series: apna_service_requests_total{instance="ill",service="ms",status="done"}
        values: 0+80x30
      - series: apna_service_requests_total{instance="well",service="ms",status="done"}
        values: 0+95x30
    alert_rule_test:
      - {alertname: ApnaServiceTurnsAway, eval_time: 9m, exp_alerts: []}
      - alertname: ApnaServiceTurnsAway
        eval_time: 20m
        exp_alerts:
          - exp_labels: {instance: ill, severity: warning, service: ms}
            exp_annotations:
              summary: A service answers over 10% of requests with "try later".

  - interval: 1m
    input_series:
      - series: apna_service_request_seconds_bucket{instance="ill",service="aa",le="0.1"}
        values: 0+50x30
      - series: apna_service_request_seconds_bucket{instance="well",service="aa",le="0.1"}
        values: 0+100x30
      - series: apna_service_request_seconds_bucket{instance="ill",service="aa",le="1.0"}
        values: 0+100x30
      - series: apna_service_request_seconds_bucket{instance="well",service="aa",le="1.0"}
        values: 0+100x30
      - series: apna_service_request_seconds_bucket{instance="ill",service="aa",le="+Inf"}
        values: 0+100x30
      - series: apna_service_request_seconds_bucket{instance="well",service="aa",le="+Inf"}
        values: 0+100x30
    alert_rule_test:
      - {alertname: ApnaServiceSlow, eval_time: 9m, exp_alerts: []}
      - alertname: ApnaServiceSlow
        eval_time: 20m
        exp_alerts:
          - exp_labels: {instance: ill, severity: warning, service: aa}
            exp_annotations:
              summary: A service takes over 0.5 s for the slowest 1% of requests.

  - interval: 1m
    input_series:
      - series: apna_store_errors_total{instance="ill"}
        values: 0+0x14 1+0x15
      - series: apna_store_errors_total{instance="well"}
        values: 2+0x30
    alert_rule_test:
      - {alertname: ApnaStoreErrors, eval_time: 10m, exp_alerts: []}
      - alertname: ApnaStoreErrors
        eval_time: 20m
        exp_alerts:
          - exp_labels: {instance: ill, severity: critical}
            exp_annotations:
              summary: The store has failed an operation.

  - interval: 1m
    input_series:
      - series: apna_key_rotation_due_timestamp_seconds{instance="ill",key="key_set"}
        values: -3600+0x30
      - series: apna_key_rotation_due_timestamp_seconds{instance="well",key="key_set"}
        values: 0+0x30
    alert_rule_test:
      - {alertname: ApnaKeyRotationOverdue, eval_time: 4m, exp_alerts: []}
      - alertname: ApnaKeyRotationOverdue
        eval_time: 20m
        exp_alerts:
          - exp_labels: {instance: ill, severity: warning, key: key_set}
            exp_annotations:
              summary: A key is over an hour past its rotation.

  - interval: 1m
    input_series:
      - series: apna_descriptor_expiry_timestamp_seconds{instance="ill",whose="peer"}
        values: 1123200+0x30
      - series: apna_descriptor_expiry_timestamp_seconds{instance="well",whose="peer"}
        values: 1296000+0x30
    alert_rule_test:
      - {alertname: ApnaDescriptorExpiring, eval_time: 4m, exp_alerts: []}
      - alertname: ApnaDescriptorExpiring
        eval_time: 20m
        exp_alerts:
          - exp_labels: {instance: ill, severity: warning, whose: peer}
            exp_annotations:
              summary: A descriptor ends within 14 days.

  - interval: 1m
    input_series:
      - series: apna_discovery_warnings{instance="ill"}
        values: 1+0x30
      - series: apna_discovery_warnings{instance="well"}
        values: 1 1 0+0x28
    alert_rule_test:
      - {alertname: ApnaNotDiscoverable, eval_time: 4m, exp_alerts: []}
      - alertname: ApnaNotDiscoverable
        eval_time: 20m
        exp_alerts:
          - exp_labels: {instance: ill, severity: warning}
            exp_annotations:
              summary: Other ASes may not be able to find or prove this one.

  - interval: 1m
    input_series:
      - series: apna_discovery_lookups_total{instance="ill",outcome="in_grace"}
        values: 0+9x30
      - series: apna_discovery_lookups_total{instance="ill",outcome="proven"}
        values: 0+1x30
      - series: apna_discovery_lookups_total{instance="well",outcome="in_grace"}
        values: 0+1x30
      - series: apna_discovery_lookups_total{instance="well",outcome="proven"}
        values: 0+9x30
    alert_rule_test:
      - {alertname: ApnaProofsUnchecked, eval_time: 4m, exp_alerts: []}
      - alertname: ApnaProofsUnchecked
        eval_time: 20m
        exp_alerts:
          - exp_labels: {instance: ill, severity: warning}
            exp_annotations:
              summary: Most checks of peers' proofs come to no result.

  - interval: 1m
    input_series:
      - series: apna_reports{instance="ill"}
        values: 1+0x30
      - series: apna_reports{instance="well"}
        values: 0+0x30
    alert_rule_test:
      - {alertname: ApnaReportsWaiting, eval_time: 4m, exp_alerts: []}
      - alertname: ApnaReportsWaiting
        eval_time: 20m
        exp_alerts:
          - exp_labels: {instance: ill, severity: info}
            exp_annotations:
              summary: A report waits for an operator.

  - interval: 1m
    input_series:
      - series: apna_host_lease_expiry_timestamp_seconds{instance="ill"}
        values: 3000+0x30
      - series: apna_host_lease_expiry_timestamp_seconds{instance="well"}
        values: 600+60x30
    alert_rule_test:
      - {alertname: ApnaHostLeaseEnding, eval_time: 4m, exp_alerts: []}
      - alertname: ApnaHostLeaseEnding
        eval_time: 20m
        exp_alerts:
          - exp_labels: {instance: ill, severity: warning}
            exp_annotations:
              summary: The host's lease ends within an hour, and is not being renewed.

  - interval: 1m
    input_series:
      - series: apna_router_unplaced_blocks{instance="ill"}
        values: 1+0x30
      - series: apna_router_unplaced_blocks{instance="well"}
        values: 0+0x30
    alert_rule_test:
      - {alertname: ApnaBlocksNotInForce, eval_time: 0m, exp_alerts: []}
      - alertname: ApnaBlocksNotInForce
        eval_time: 20m
        exp_alerts:
          - exp_labels: {instance: ill, severity: warning}
            exp_annotations:
              summary: Lasting blocks are not in force, because their table is full.

  - interval: 1m
    input_series:
      - series: apna_router_blocks{instance="ill"}
        values: 101+0x30
      - series: apna_router_blocks{instance="well"}
        values: 100+0x30
    alert_rule_test:
      - {alertname: ApnaManyBlocks, eval_time: 4m, exp_alerts: []}
      - alertname: ApnaManyBlocks
        eval_time: 20m
        exp_alerts:
          - exp_labels: {instance: ill, severity: info}
            exp_annotations:
              summary: Over 100 lasting blocks are running.

  - interval: 1m
    input_series:
      - series: apna_router_slowed_hosts{instance="ill"}
        values: 1+0x30
      - series: apna_router_slowed_hosts{instance="well"}
        values: 0+0x30
    alert_rule_test:
      - {alertname: ApnaHostsSlowed, eval_time: 4m, exp_alerts: []}
      - alertname: ApnaHostsSlowed
        eval_time: 20m
        exp_alerts:
          - exp_labels: {instance: ill, severity: info}
            exp_annotations:
              summary: A subscriber is slowed for its strikes.

  - interval: 1m
    input_series:
      - series: apna_host_blocks{instance="ill"}
        values: 1+0x30
      - series: apna_host_blocks{instance="well"}
        values: 0+0x30
    alert_rule_test:
      - {alertname: ApnaHostBlocked, eval_time: 4m, exp_alerts: []}
      - alertname: ApnaHostBlocked
        eval_time: 20m
        exp_alerts:
          - exp_labels: {instance: ill, severity: warning}
            exp_annotations:
              summary: A server has had this host's calls blocked.

  - interval: 1m
    input_series:
      - series: apna_host_shutoff_requests_total{instance="ill",trigger="rule",outcome="done"}
        values: 0+20x30
      - series: apna_host_shutoff_requests_total{instance="well",trigger="rule",outcome="done"}
        values: 0+5x30
    alert_rule_test:
      - {alertname: ApnaServerUnderAbuse, eval_time: 4m, exp_alerts: []}
      - alertname: ApnaServerUnderAbuse
        eval_time: 20m
        exp_alerts:
          - exp_labels: {instance: ill, severity: info}
            exp_annotations:
              summary: The server asks for many shutoffs.

  - interval: 1m
    input_series:
      - series: apna_host_shutoff_requests_total{instance="ill",trigger="rule",outcome="failed"}
        values: 0+2x30
      - series: apna_host_shutoff_requests_total{instance="well",trigger="rule",outcome="failed"}
        values: 3+0x30
    alert_rule_test:
      - {alertname: ApnaShutoffsFail, eval_time: 4m, exp_alerts: []}
      - alertname: ApnaShutoffsFail
        eval_time: 20m
        exp_alerts:
          - exp_labels: {instance: ill, severity: warning}
            exp_annotations:
              summary: Shutoffs that the server asks for fail.
