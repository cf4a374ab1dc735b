# Run with `promtool test rules alerts.test.yml`. Samples are a minute apart.
# Each alert is quiet at first, and then fires for the instance "faulty" and for no other.
rule_files: [alerts.yml]

tests:
  - interval: 1m
    input_series:
      - { series: 'up{job="parp-node", instance="faulty"}', values: "1 0x10" }
      - { series: 'up{job="parp-node", instance="fine"}', values: "1x10" }
      - { series: 'up{job="parp-node", instance="restarted"}', values: "1x7 0 0 0" }
      - { series: 'up{job="other", instance="other"}', values: "0x10" }
    alert_rule_test:
      - { alertname: ParpNodeDown, eval_time: 4m, exp_alerts: [] }
      - alertname: ParpNodeDown
        eval_time: 10m
        exp_alerts:
          - exp_labels: { severity: critical, job: parp-node, instance: faulty }
            exp_annotations:
              summary: The node does not answer
              description: Start it. If it stays down for the network's dispute window, it can lose what it has not redeemed.

  - interval: 1m
    input_series:
      - { series: 'up{job="parp-node", instance="removed"}', values: "1x10 stale" }
      - { series: 'up{job="other", instance="other"}', values: "1x20" }
    alert_rule_test:
      - { alertname: ParpNodeNotScraped, eval_time: 10m, exp_alerts: [] }
      - alertname: ParpNodeNotScraped
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: warning, job: parp-node }
            exp_annotations:
              summary: Prometheus has no job named parp-node
              description: Give the node's scrape job that name, or its outages raise no alert.

  - interval: 1m
    input_series:
      - { series: 'parp_node_serving{job="parp-node", instance="faulty"}', values: "1 0x10" }
      - { series: 'parp_node_serving{job="parp-node", instance="fine"}', values: "1x10" }
      - { series: 'parp_node_serving{job="parp-node", instance="brief"}', values: "1x7 0 0 0" }
    alert_rule_test:
      - { alertname: ParpNodeNotServing, eval_time: 4m, exp_alerts: [] }
      - alertname: ParpNodeNotServing
        eval_time: 10m
        exp_alerts:
          - exp_labels: { severity: critical, job: parp-node, instance: faulty }
            exp_annotations:
              summary: The node refuses paid requests
              description: "`parp-node status` gives the reason."

  - interval: 1m
    input_series:
      - { series: 'parp_node_stake_wei{job="parp-node", instance="faulty"}', values: "1e18x5 0x15" }
      - { series: 'parp_node_stake_wei{job="parp-node", instance="starting"}', values: "1e18x18 0 0" }
      - { series: 'parp_node_stake_wei{job="parp-node", instance="topped-up"}', values: "1e18x5 2e18x15" }
      - { series: 'parp_node_stake_wei{job="parp-node", instance="unstaked"}', values: "0x20" }
    alert_rule_test:
      - { alertname: ParpNodeStakeFell, eval_time: 4m, exp_alerts: [] }
      - alertname: ParpNodeStakeFell
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: critical, job: parp-node, instance: faulty }
            exp_annotations:
              summary: The node's stake has fallen
              description: Unless you withdrew it, it was slashed. Then treat the serving key as stolen.

  - interval: 1m
    input_series:
      - { series: 'parp_node_beacon_head_age_seconds{job="parp-node", instance="faulty"}', values: "12+60x10" }
      - { series: 'parp_node_beacon_head_age_seconds{job="parp-node", instance="fine"}', values: "12x10" }
    alert_rule_test:
      - { alertname: ParpNodeBeaconHeadOld, eval_time: 4m, exp_alerts: [] }
      - alertname: ParpNodeBeaconHeadOld
        eval_time: 10m
        exp_alerts:
          - exp_labels: { severity: critical, job: parp-node, instance: faulty }
            exp_annotations:
              summary: The node has no fresh beacon head for its clients
              description: Neither its beacon node nor other nodes bring one. Look for a fork that needs a newer release or network file.

  - interval: 1m
    input_series:
      - { series: 'parp_node_beacon_update_age_seconds{job="parp-node", instance="faulty"}', values: "12+60x10" }
      - { series: 'parp_node_beacon_update_age_seconds{job="parp-node", instance="fine"}', values: "12x10" }
    alert_rule_test:
      - { alertname: ParpNodeBeaconUpdateOld, eval_time: 4m, exp_alerts: [] }
      - alertname: ParpNodeBeaconUpdateOld
        eval_time: 10m
        exp_alerts:
          - exp_labels: { severity: warning, job: parp-node, instance: faulty }
            exp_annotations:
              summary: The beacon node gives no fresh light client update
              description: Run `parp-node doctor`.

  - interval: 1m
    input_series:
      - { series: 'parp_node_head_timestamp_seconds{job="parp-node", instance="faulty"}', values: "0x10" }
      - { series: 'parp_node_head_timestamp_seconds{job="parp-node", instance="fine"}', values: "0+60x10" }
    alert_rule_test:
      - { alertname: ParpNodeBackendStalled, eval_time: 4m, exp_alerts: [] }
      - alertname: ParpNodeBackendStalled
        eval_time: 10m
        exp_alerts:
          - exp_labels: { severity: warning, job: parp-node, instance: faulty }
            exp_annotations:
              summary: The backend's newest block is over 2 minutes old
              description: Check the execution client, its beacon node and the clock.

  - interval: 1m
    input_series:
      - { series: 'parp_node_warnings{job="parp-node", instance="faulty"}', values: "1x20" }
      - { series: 'parp_node_warnings{job="parp-node", instance="fine"}', values: "0x20" }
      - { series: 'parp_node_warnings{job="parp-node", instance="brief"}', values: "0x10 1x9" }
    alert_rule_test:
      - { alertname: ParpNodeWarns, eval_time: 4m, exp_alerts: [] }
      - alertname: ParpNodeWarns
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: warning, job: parp-node, instance: faulty }
            exp_annotations:
              summary: The node has a warning
              description: "`parp-node status` lists it."

  - interval: 1m
    input_series:
      - { series: 'parp_node_gas_wei{job="parp-node", instance="faulty"}', values: "9e15x20" }
      - { series: 'parp_node_gas_wei{job="parp-node", instance="fine"}', values: "11e15x20" }
    alert_rule_test:
      - { alertname: ParpNodeGasLow, eval_time: 4m, exp_alerts: [] }
      - alertname: ParpNodeGasLow
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: warning, job: parp-node, instance: faulty }
            exp_annotations:
              summary: The serving key has under 0.01 ether
              description: Send it ether. The node stops selling once it could not pay for disputes.

  - interval: 1m
    input_series:
      - { series: 'parp_node_peers{job="parp-node", instance="faulty"}', values: "0x20" }
      - { series: 'parp_node_peers{job="parp-node", instance="fine"}', values: "1x20" }
    alert_rule_test:
      - { alertname: ParpNodeAlone, eval_time: 4m, exp_alerts: [] }
      - alertname: ParpNodeAlone
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: warning, job: parp-node, instance: faulty }
            exp_annotations:
              summary: The node has no peer
              description: Check the firewall on port 9595, and the peers in the network file.

  - interval: 1m
    input_series:
      - { series: 'parp_node_requests_refused_total{job="parp-node", instance="faulty"}', values: "0+30x20" }
      - { series: 'parp_node_requests_answered_total{job="parp-node", instance="faulty"}', values: "0+100x20" }
      - { series: 'parp_node_requests_refused_total{job="parp-node", instance="busy"}', values: "0+30x20" }
      - { series: 'parp_node_requests_answered_total{job="parp-node", instance="busy"}', values: "0+140x20" }
      - { series: 'parp_node_requests_refused_total{job="parp-node", instance="idle"}', values: "0+1x20" }
      - { series: 'parp_node_requests_answered_total{job="parp-node", instance="idle"}', values: "0x20" }
    alert_rule_test:
      - { alertname: ParpNodeRefusesMany, eval_time: 4m, exp_alerts: [] }
      - alertname: ParpNodeRefusesMany
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: warning, job: parp-node, instance: faulty }
            exp_annotations:
              summary: The node refuses over a fifth of paid requests
              description: The backend may be slow, or prune what clients ask for. Run `parp-node doctor`.

  - interval: 1m
    input_series:
      - { series: 'parp_node_uptime_seconds{job="parp-node", instance="faulty"}', values: "70 10 70 10 70 10 70 130" }
      - { series: 'parp_node_uptime_seconds{job="parp-node", instance="upgraded"}', values: "70 130 10+60x5" }
    alert_rule_test:
      - { alertname: ParpNodeRestarting, eval_time: 4m, exp_alerts: [] }
      - alertname: ParpNodeRestarting
        eval_time: 7m
        exp_alerts:
          - exp_labels: { severity: warning, job: parp-node, instance: faulty }
            exp_annotations:
              summary: The node has restarted three times in half an hour
              description: Its log and its exit code say why.

  - interval: 1m
    input_series:
      - { series: 'parp_node_locked_wei{job="parp-node", instance="faulty"}', values: "95e17x20" }
      - { series: 'parp_node_stake_wei{job="parp-node", instance="faulty"}', values: "1e18x20" }
      - { series: 'parp_node_locked_wei{job="parp-node", instance="fine"}', values: "85e17x20" }
      - { series: 'parp_node_stake_wei{job="parp-node", instance="fine"}', values: "1e18x20" }
      - { series: 'parp_node_locked_wei{job="parp-node", instance="unstaked"}', values: "1e16x20" }
      - { series: 'parp_node_stake_wei{job="parp-node", instance="unstaked"}', values: "0x20" }
    alert_rule_test:
      - { alertname: ParpNodeNearlyFull, eval_time: 4m, exp_alerts: [] }
      - alertname: ParpNodeNearlyFull
        eval_time: 20m
        exp_alerts:
          - exp_labels: { severity: warning, job: parp-node, instance: faulty }
            exp_annotations:
              summary: Channels hold over 9 times the stake
              description: At 10 times the node takes no new client. Add stake, or raise --stake-multiple.
