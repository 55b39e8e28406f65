# Several replicas may serve one run, hence `max by (run)`.
groups:
  - name: gibbs-runs
    rules:
      - alert: GibbsRunStalled
        # A run with no event yet has no timestamp, and may be waiting in a device's queue.
        expr: |
          time() - max by (run) (gibbs_monitor_last_event_timestamp_seconds) > 900
          and on (run) max by (run) (gibbs_monitor_decision) == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.run }} has had no event for 15 minutes. Check its sampler, or cancel it."

      - alert: GibbsRunOffTarget
        expr: |
          max by (run) (gibbs_monitor_warning{code=~"off_target|floor"})
          and on (run) max by (run) (gibbs_monitor_decision) == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.run }} has settled away from its target. Its status gives the likely cause."

      - alert: GibbsRunDegenerate
        expr: |
          max by (run) (gibbs_monitor_reason{reason="degenerate"})
          and on (run) max by (run) (gibbs_monitor_decision) == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.run }} has too little variance to be judged. Check its readout."

      - alert: GibbsRunTrapped
        # It lasts until the run leaves the metrics.
        expr: max by (run) (gibbs_monitor_reason{reason="trapped"})
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.run }} is stuck: its starts have settled apart."

      - alert: GibbsRunSettledElsewhere
        expr: |
          max by (run) (gibbs_monitor_reason{reason="steady"})
          and on (run) gibbs_monitor_goal{goal="temperature"}
        labels: {severity: info}
        annotations:
          summary: "{{ $labels.run }} has settled, but not in the Gibbs state that was asked for."

      - alert: GibbsRunBlind
        expr: |
          max by (run) (gibbs_monitor_warning{code="starts_alike"})
          and on (run) max by (run) (gibbs_monitor_decision) == 0
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "The record of {{ $labels.run }} cannot tell its starts apart. Check its ancillas."

  - name: gibbs-service
    rules:
      - alert: GibbsStoreErrors
        expr: increase(gibbs_monitor_store_errors_total[5m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "The store of {{ $labels.instance }} is failing. The monitor's log has the cause."

      - alert: GibbsMonitorDown
        # Under service discovery, a monitor that is gone has no `up` at all.
        expr: up{job="gibbs-monitor"} == 0 or absent(up{job="gibbs-monitor"})
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: 'Prometheus cannot scrape {{ or $labels.instance "any monitor" }}.'
