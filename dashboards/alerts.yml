# Each alert has a remedy in docs/monitoring.md, and a test in tests/dashboards/alerts.test.yml.
groups:
  - name: apna
    rules:
      - alert: ApnaDaemonDown
        expr: up{job="apna"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The daemon does not answer scrapes.

      - alert: ApnaDaemonHasProblems
        expr: apna_problems > 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The daemon's status lists a problem.

      - alert: ApnaTableNearlyFull
        expr: apna_router_table_entries / apna_router_table_capacity > 0.8
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: A table of the router is over 80% full.

      - alert: ApnaRecordsNotInForce
        expr: apna_router_unplaced_records > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: Records are not in force, because their table is full.

      - alert: ApnaFollowerLagging
        expr: apna_router_follower_lag_seconds > 5
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: The router's tables are more than 5 s behind the store.

      - alert: ApnaRouterCannotForward
        expr: |
          sum without (direction) (
            rate(apna_router_packets_total{verdict=~"no_route|wrong_port|no_neighbour|lost|internal_error"}[5m])
          ) > 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The router drops valid packets that it cannot send on.

      - alert: ApnaRouterOutOfService
        expr: apna_router_can_forward == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: The router fails its forwarding check.

      - alert: ApnaStalePackets
        expr: rate(apna_router_packets_total{verdict="stale_time"}[5m]) > 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The router drops packets whose time is off.

      - alert: ApnaForgedPackets
        expr: |
          sum without (verdict) (
            rate(apna_router_packets_total{verdict=~"bad_mac|bad_ephid|bad_hop_tag|wrong_address|replay"}[5m])
          ) > 100
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The router drops many forged or replayed packets.

      - alert: ApnaPortsLoseFrames
        expr: rate(apna_router_port_drops_total[5m]) > 10
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The drivers of the router's ports lose frames.

      - alert: ApnaServiceTurnsAway
        expr: |
          sum without (status) (rate(apna_service_requests_total{status="try_later"}[5m]))
            / sum without (status) (rate(apna_service_requests_total[5m])) > 0.1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: A service answers over 10% of requests with "try later".

      - alert: ApnaServiceSlow
        expr: histogram_quantile(0.99, rate(apna_service_request_seconds_bucket[5m])) > 0.5
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: A service takes over 0.5 s for the slowest 1% of requests.

      - alert: ApnaStoreErrors
        expr: increase(apna_store_errors_total[10m]) > 0
        labels: {severity: critical}
        annotations:
          summary: The store has failed an operation.

      - alert: ApnaKeyRotationOverdue
        expr: time() - apna_key_rotation_due_timestamp_seconds > 3600
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A key is over an hour past its rotation.

      - alert: ApnaDescriptorExpiring
        expr: apna_descriptor_expiry_timestamp_seconds - time() < 14 * 86400
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A descriptor ends within 14 days.

      - alert: ApnaNotDiscoverable
        expr: apna_discovery_warnings > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Other ASes may not be able to find or prove this one.

      - alert: ApnaProofsUnchecked
        expr: |
          increase(apna_discovery_lookups_total{outcome="in_grace"}[6h])
            > ignoring(outcome) increase(apna_discovery_lookups_total{outcome="proven"}[6h])
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: Most checks of peers' proofs come to no result.

      - alert: ApnaReportsWaiting
        expr: apna_reports > 0
        for: 5m
        labels: {severity: info}
        annotations:
          summary: A report waits for an operator.

      - alert: ApnaHostLeaseEnding
        expr: |
          apna_host_lease_expiry_timestamp_seconds - time() < 3600
            and changes(apna_host_lease_expiry_timestamp_seconds[1h]) == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: The host's lease ends within an hour, and is not being renewed.

      - alert: ApnaBlocksNotInForce
        expr: apna_router_unplaced_blocks > 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: Lasting blocks are not in force, because their table is full.

      - alert: ApnaManyBlocks
        expr: apna_router_blocks > 100
        for: 5m
        labels: {severity: info}
        annotations:
          summary: Over 100 lasting blocks are running.

      - alert: ApnaHostsSlowed
        expr: apna_router_slowed_hosts > 0
        for: 5m
        labels: {severity: info}
        annotations:
          summary: A subscriber is slowed for its strikes.

      - alert: ApnaHostBlocked
        expr: apna_host_blocks > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: A server has had this host's calls blocked.

      - alert: ApnaServerUnderAbuse
        expr: |
          sum without (trigger, outcome) (increase(apna_host_shutoff_requests_total[10m])) > 100
        for: 5m
        labels: {severity: info}
        annotations:
          summary: The server asks for many shutoffs.

      - alert: ApnaShutoffsFail
        expr: |
          sum without (trigger, outcome) (increase(apna_host_shutoff_requests_total{outcome="failed"}[10m])) > 5
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Shutoffs that the server asks for fail.
