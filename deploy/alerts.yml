# Prometheus rules for a PARP node, whose scrape job must be named parp-node.
groups:
  - name: parp-node
    rules:
      - alert: ParpNodeDown
        expr: up{job="parp-node"} == 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: The node does not answer
          description: Start it. If it stays down for the network's dispute window, it can lose what it has not redeemed.

      - alert: ParpNodeNotScraped
        expr: absent(up{job="parp-node"})
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Prometheus has no job named parp-node
          description: Give the node's scrape job that name, or its outages raise no alert.

      - alert: ParpNodeNotServing
        expr: parp_node_serving == 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: The node refuses paid requests
          description: "`parp-node status` gives the reason."

      # The wait is for a start, when the stake reads 0 until the node has found its entry in the registry.
      - alert: ParpNodeStakeFell
        expr: parp_node_stake_wei < max_over_time(parp_node_stake_wei[1d])
        for: 10m
        labels: { severity: critical }
        annotations:
          summary: The node's stake has fallen
          description: Unless you withdrew it, it was slashed. Then treat the serving key as stolen.

      # 120 s is the usual max_age_secs of a network file. Other networks than beacon ones lack these two metrics.
      - alert: ParpNodeBeaconHeadOld
        expr: parp_node_beacon_head_age_seconds > 120
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: The node has no fresh beacon head for its clients
          description: Neither its beacon node nor other nodes bring one. Look for a fork that needs a newer release or network file.

      - alert: ParpNodeBeaconUpdateOld
        expr: parp_node_beacon_update_age_seconds > 120
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: The beacon node gives no fresh light client update
          description: Run `parp-node doctor`.

      - alert: ParpNodeBackendStalled
        expr: time() - parp_node_head_timestamp_seconds > 120
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: The backend's newest block is over 2 minutes old
          description: Check the execution client, its beacon node and the clock.

      - alert: ParpNodeWarns
        expr: parp_node_warnings > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: The node has a warning
          description: "`parp-node status` lists it."

      - alert: ParpNodeGasLow
        expr: parp_node_gas_wei / 1e18 < 0.01
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: The serving key has under 0.01 ether
          description: Send it ether. The node stops selling once it could not pay for disputes.

      - alert: ParpNodeAlone
        expr: parp_node_peers == 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: The node has no peer
          description: Check the firewall on port 9595, and the peers in the network file.

      # The floor keeps a few refusals on an idle node quiet.
      - alert: ParpNodeRefusesMany
        expr: |
          rate(parp_node_requests_refused_total[5m]) > 0.1
          and rate(parp_node_requests_refused_total[5m]) > rate(parp_node_requests_answered_total[5m]) / 4
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: The node refuses over a fifth of paid requests
          description: The backend may be slow, or prune what clients ask for. Run `parp-node doctor`.

      - alert: ParpNodeRestarting
        expr: resets(parp_node_uptime_seconds[30m]) >= 3
        labels: { severity: warning }
        annotations:
          summary: The node has restarted three times in half an hour
          description: Its log and its exit code say why.

      # For the default --stake-multiple of 10.
      - alert: ParpNodeNearlyFull
        expr: parp_node_locked_wei / (parp_node_stake_wei > 0) > 9
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: Channels hold over 9 times the stake
          description: At 10 times the node takes no new client. Add stake, or raise --stake-multiple.
