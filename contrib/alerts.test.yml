# Each alert is quiet at first, and then fires. Run with `promtool test rules alerts.test.yml`.
rule_files: [alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="floodwall",instance="a"}', values: 1x20 0x19}
    alert_rule_test:
      - {alertname: FloodwallDown, eval_time: 20m}
      - alertname: FloodwallDown
        eval_time: 22m
        exp_alerts:
          - exp_labels: {severity: critical, job: floodwall, instance: a}
            exp_annotations: {summary: "floodwall on a does not answer"}
  - interval: 1m
    input_series:
      - {series: 'floodwall_interface_filtered{interface="eth0"}', values: 1x20 0x19}
    alert_rule_test:
      - {alertname: FloodwallInterfaceUnfiltered, eval_time: 21m}
      - alertname: FloodwallInterfaceUnfiltered
        eval_time: 22m
        exp_alerts:
          - exp_labels: {severity: critical, interface: eth0}
            exp_annotations: {summary: "eth0 is not filtered: `floodwall status` says why"}
  - interval: 1m
    input_series:
      - {series: 'floodwall_rules{state="unenforced"}', values: 0x20 2x19}
      - {series: 'floodwall_rules{state="active"}', values: 9x40}
    alert_rule_test:
      - {alertname: FloodwallRulesUnenforced, eval_time: 22m}
      - alertname: FloodwallRulesUnenforced
        eval_time: 23m
        exp_alerts:
          - exp_labels: {severity: critical, state: unenforced}
            exp_annotations: {summary: "2 chosen rules are not in the kernel: see `floodwall rule list --state unenforced`"}
  - interval: 1m
    input_series:
      - {series: floodwall_store_healthy, values: 1x20 0x19}
    alert_rule_test:
      - {alertname: FloodwallStoreUnhealthy, eval_time: 21m}
      - alertname: FloodwallStoreUnhealthy
        eval_time: 22m
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations: {summary: "The store is full or damaged: `floodwall status` says what to do"}
  - interval: 1m
    input_series:
      - {series: 'floodwall_neighbor_up{neighbor="192.0.2.2"}', values: 1x20 0x19}
      - {series: 'floodwall_neighbor_disabled{neighbor="192.0.2.2"}', values: 0x40}
      - {series: 'floodwall_neighbor_up{neighbor="192.0.2.3"}', values: 1x20 0x19}
      - {series: 'floodwall_neighbor_disabled{neighbor="192.0.2.3"}', values: 0x20 1x19}
    alert_rule_test:
      - {alertname: FloodwallSessionDown, eval_time: 25m}
      - alertname: FloodwallSessionDown
        eval_time: 26m
        exp_alerts:
          - exp_labels: {severity: warning, neighbor: 192.0.2.2}
            exp_annotations: {summary: "There is no session with 192.0.2.2"}
  - interval: 1m
    input_series:
      - {series: 'floodwall_neighbor_sessions_total{neighbor="192.0.2.2"}', values: 1x20 2+1x19}
    alert_rule_test:
      - {alertname: FloodwallSessionFlapping, eval_time: 22m}
      - alertname: FloodwallSessionFlapping
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: warning, neighbor: 192.0.2.2}
            exp_annotations: {summary: "The session with 192.0.2.2 keeps resetting"}
  - interval: 1m
    input_series:
      - {series: 'floodwall_neighbor_malformed_total{neighbor="192.0.2.2"}', values: 7x20 8x19}
    alert_rule_test:
      - {alertname: FloodwallMalformedRules, eval_time: 20m}
      - alertname: FloodwallMalformedRules
        eval_time: 22m
        exp_alerts:
          - exp_labels: {severity: warning, neighbor: 192.0.2.2}
            exp_annotations: {summary: "192.0.2.2 sends malformed rules: the daemon's log has them"}
  - interval: 1m
    input_series:
      - {series: 'floodwall_neighbor_rules_received{neighbor="192.0.2.2"}', values: 5x20 8x19}
      - {series: 'floodwall_neighbor_rules_accepted{neighbor="192.0.2.2"}', values: 5x40}
    alert_rule_test:
      - {alertname: FloodwallRulesRejected, eval_time: 25m}
      - alertname: FloodwallRulesRejected
        eval_time: 26m
        exp_alerts:
          - exp_labels: {severity: warning, neighbor: 192.0.2.2}
            exp_annotations: {summary: "3 rules from 192.0.2.2 are invalid or refused"}
  - interval: 1m
    input_series:
      - {series: 'floodwall_neighbor_rules_withheld{neighbor="192.0.2.2"}', values: 0x20 2x19}
    alert_rule_test:
      - {alertname: FloodwallRulesWithheld, eval_time: 25m}
      - alertname: FloodwallRulesWithheld
        eval_time: 26m
        exp_alerts:
          - exp_labels: {severity: warning, neighbor: 192.0.2.2}
            exp_annotations: {summary: "2 rules are withheld from 192.0.2.2"}
  - interval: 1m
    input_series:
      - {series: 'floodwall_rules{state="active"}', values: 80x40}
      - {series: 'floodwall_rules{state="unenforced"}', values: 10x20 11x19}
      - {series: 'floodwall_rules{state="refused"}', values: 50x40}
      - {series: 'floodwall_rules_limit', values: 100x40}
    alert_rule_test:
      - {alertname: FloodwallTableNearlyFull, eval_time: 25m}
      - alertname: FloodwallTableNearlyFull
        eval_time: 26m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "The table is within a tenth of `rules` under [limits]"}
  - interval: 1m
    input_series:
      - {series: 'floodwall_update_to_kernel_seconds_bucket{le="1.0"}', values: 0+10x20 200x19}
      - {series: 'floodwall_update_to_kernel_seconds_bucket{le="2.5"}', values: 0+10x40}
      - {series: 'floodwall_update_to_kernel_seconds_bucket{le="+Inf"}', values: 0+10x40}
    alert_rule_test:
      - {alertname: FloodwallSlowToEnforce, eval_time: 29m}
      - alertname: FloodwallSlowToEnforce
        eval_time: 33m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "Rules take over a second to reach the kernel"}
  - interval: 1m
    input_series:
      - {series: 'floodwall_detector_rules{state="suggested"}', values: 1x40}
      - {series: 'floodwall_detector_rules{state="refused"}', values: 0x20 2x19}
    alert_rule_test:
      - {alertname: FloodwallAttackRulesUnenforced, eval_time: 21m}
      - alertname: FloodwallAttackRulesUnenforced
        eval_time: 22m
        exp_alerts:
          - exp_labels: {severity: critical, state: refused}
            exp_annotations: {summary: "2 rules against attacks are refused: see `floodwall attack list --under-way`"}
  - interval: 1m
    input_series:
      # The attack on `games` begins and ends between two scrapes.
      - {series: 'floodwall_attacks_under_way{group="games"}', values: 0x40}
      - {series: 'floodwall_attacks_total{group="games"}', values: 0x20 1x19}
      - {series: 'floodwall_attacks_under_way{group="web"}', values: 0x20 1x19}
      - {series: 'floodwall_attacks_total{group="web"}', values: 0x20 1x19}
    alert_rule_test:
      - {alertname: FloodwallAttack, eval_time: 20m}
      - alertname: FloodwallAttack
        eval_time: 21m
        exp_alerts:
          - exp_labels: {severity: warning, group: games}
            exp_annotations: {summary: "The group games is or was just under attack: see `floodwall attack list`"}
          - &web
            exp_labels: {severity: warning, group: web}
            exp_annotations: {summary: "The group web is or was just under attack: see `floodwall attack list`"}
      - {alertname: FloodwallAttack, eval_time: 30m, exp_alerts: [*web]}
  - interval: 1m
    input_series:
      - {series: 'floodwall_flow_exporter_healthy{exporter="192.0.2.9"}', values: 1x20 0x19}
      - {series: 'floodwall_flow_socket_drops_total{listen="192.0.2.1:6343"}', values: 0x20 7x19}
      # One exporter loses 4% of its datagrams, and the other 6%.
      - {series: 'floodwall_flow_datagrams_total{exporter="192.0.2.9"}', values: 0+96x40}
      - {series: 'floodwall_flow_lost_datagrams_total{exporter="192.0.2.9"}', values: 0+4x40}
      - {series: 'floodwall_flow_datagrams_total{exporter="192.0.2.10"}', values: 0+94x40}
      - {series: 'floodwall_flow_lost_datagrams_total{exporter="192.0.2.10"}', values: 0+6x40}
    alert_rule_test:
      - {alertname: FloodwallExporterUnhealthy, eval_time: 21m}
      - alertname: FloodwallExporterUnhealthy
        eval_time: 22m
        exp_alerts:
          - exp_labels: {severity: critical, exporter: 192.0.2.9}
            exp_annotations: {summary: "The detector misses the traffic of exporter 192.0.2.9: see `floodwall flows list`"}
      - {alertname: FloodwallExportsDropped, eval_time: 20m}
      - alertname: FloodwallExportsDropped
        eval_time: 21m
        exp_alerts:
          - exp_labels: {severity: warning, listen: "192.0.2.1:6343"}
            exp_annotations: {summary: "The kernel drops flow exports at 192.0.2.1:6343"}
      - {alertname: FloodwallExportsLost, eval_time: 9m}
      - alertname: FloodwallExportsLost
        eval_time: 15m
        exp_alerts:
          - exp_labels: {severity: warning, exporter: 192.0.2.10}
            exp_annotations: {summary: "Over 5% of the datagrams from exporter 192.0.2.10 are lost"}
  - interval: 1m
    input_series:
      - {series: 'floodwall_member_current{member="edge1"}', values: 1x20 0x19}
      - {series: 'floodwall_member_missing_rules{member="edge2"}', values: 0x20 3x19}
    alert_rule_test:
      - {alertname: FloodwallMemberUnknown, eval_time: 22m}
      - alertname: FloodwallMemberUnknown
        eval_time: 23m
        exp_alerts:
          - exp_labels: {severity: warning, member: edge1}
            exp_annotations: {summary: "The rules of member edge1 are unknown: see `floodwall fleet list`"}
      - {alertname: FloodwallMemberLacksRules, eval_time: 22m}
      - alertname: FloodwallMemberLacksRules
        eval_time: 23m
        exp_alerts:
          - exp_labels: {severity: warning, member: edge2}
            exp_annotations: {summary: "Rules are not in force on member edge2: see `floodwall fleet rules --missing`"}
  - interval: 1m
    input_series:
      - {series: floodwall_detector_overlooked_total, values: 0x20 7x19}
    alert_rule_test:
      - {alertname: FloodwallDetectorOverloaded, eval_time: 20m}
      - alertname: FloodwallDetectorOverloaded
        eval_time: 21m
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations: {summary: "The detector had no room to look at every possible victim, so it may have missed an attack"}
  - interval: 1m
    input_series:
      # The blackhole is lifted for a probe in minute 25.
      - {series: 'floodwall_detector_blackholes{state="enforced"}', values: 0x20 2x3 0 2x10}
      - {series: 'floodwall_detector_blackholes{state="suggested"}', values: 1x40}
      - {series: 'floodwall_detector_blackholes{state="refused"}', values: 0x20 3x19}
    alert_rule_test:
      - {alertname: FloodwallHostBlackholed, eval_time: 20m}
      - alertname: FloodwallHostBlackholed
        eval_time: 25m
        exp_alerts:
          - exp_labels: {severity: critical, state: enforced}
            exp_annotations: {summary: "The detector has blackholed 2 hosts, which get no traffic: see `floodwall blackhole list`"}
      - {alertname: FloodwallBlackholeUnenforced, eval_time: 21m}
      - alertname: FloodwallBlackholeUnenforced
        eval_time: 22m
        exp_alerts:
          - exp_labels: {severity: critical, state: refused}
            exp_annotations: {summary: "3 blackholes against attacks are refused: see `floodwall attack list --under-way`"}
