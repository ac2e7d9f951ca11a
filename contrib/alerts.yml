# Prometheus alerts for floodwall. They expect the scrape job to be named "floodwall".
groups:
  - name: floodwall
    rules:
      - alert: FloodwallDown
        expr: up{job="floodwall"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "floodwall on {{ $labels.instance }} does not answer"
      - alert: FloodwallInterfaceUnfiltered
        expr: floodwall_interface_filtered == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.interface }} is not filtered: `floodwall status` says why"
      - alert: FloodwallRulesUnenforced
        expr: floodwall_rules{state="unenforced"} > 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value }} chosen rules are not in the kernel: see `floodwall rule list --state unenforced`"
      - alert: FloodwallStoreUnhealthy
        expr: floodwall_store_healthy == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The store is full or damaged: `floodwall status` says what to do"
      - alert: FloodwallAttackRulesUnenforced
        expr: floodwall_detector_rules{state=~"unsure|over-limit|refused"} > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value }} rules against attacks are {{ $labels.state }}: see `floodwall attack list --under-way`"
      - alert: FloodwallHostBlackholed
        expr: max_over_time(floodwall_detector_blackholes{state="enforced"}[2m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "The detector has blackholed {{ $value }} hosts, which get no traffic: see `floodwall blackhole list`"
      - alert: FloodwallBlackholeUnenforced
        expr: floodwall_detector_blackholes{state=~"over-limit|refused"} > 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "{{ $value }} blackholes against attacks are {{ $labels.state }}: see `floodwall attack list --under-way`"
      - alert: FloodwallAttack
        expr: floodwall_attacks_under_way > 0 or increase(floodwall_attacks_total[5m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "The group {{ $labels.group }} is or was just under attack: see `floodwall attack list`"
      - alert: FloodwallDetectorOverloaded
        expr: increase(floodwall_detector_overlooked_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "The detector had no room to look at every possible victim, so it may have missed an attack"
      - alert: FloodwallSessionDown
        expr: floodwall_neighbor_up == 0 unless floodwall_neighbor_disabled == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "There is no session with {{ $labels.neighbor }}"
      - alert: FloodwallSessionFlapping
        expr: increase(floodwall_neighbor_sessions_total[15m]) > 3
        labels: {severity: warning}
        annotations:
          summary: "The session with {{ $labels.neighbor }} keeps resetting"
      - alert: FloodwallMemberUnknown
        expr: floodwall_member_current == 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "The rules of member {{ $labels.member }} are unknown: see `floodwall fleet list`"
      - alert: FloodwallMemberLacksRules
        expr: floodwall_member_missing_rules > 0
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Rules are not in force on member {{ $labels.member }}: see `floodwall fleet rules --missing`"
      - alert: FloodwallExporterUnhealthy
        expr: floodwall_flow_exporter_healthy == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The detector misses the traffic of exporter {{ $labels.exporter }}: see `floodwall flows list`"
      - alert: FloodwallExportsLost
        expr: 19 * rate(floodwall_flow_lost_datagrams_total[5m]) > rate(floodwall_flow_datagrams_total[5m])
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Over 5% of the datagrams from exporter {{ $labels.exporter }} are lost"
      - alert: FloodwallExportsDropped
        expr: increase(floodwall_flow_socket_drops_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "The kernel drops flow exports at {{ $labels.listen }}"
      - alert: FloodwallMalformedRules
        expr: increase(floodwall_neighbor_malformed_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.neighbor }} sends malformed rules: the daemon's log has them"
      - alert: FloodwallRulesRejected
        expr: floodwall_neighbor_rules_received - floodwall_neighbor_rules_accepted > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} rules from {{ $labels.neighbor }} are invalid or refused"
      - alert: FloodwallRulesWithheld
        expr: floodwall_neighbor_rules_withheld > 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $value }} rules are withheld from {{ $labels.neighbor }}"
      - alert: FloodwallTableNearlyFull
        expr: sum without (state) (floodwall_rules{state=~"active|unenforced"}) > 0.9 * floodwall_rules_limit
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The table is within a tenth of `rules` under [limits]"
      - alert: FloodwallSlowToEnforce
        expr: histogram_quantile(0.99, rate(floodwall_update_to_kernel_seconds_bucket[5m])) > 1
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "Rules take over a second to reach the kernel"
