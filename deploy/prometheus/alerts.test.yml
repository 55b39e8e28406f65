rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - name: a silent open run stalls once, whatever the replicas; a busy or stopped one does not
    interval: 1m
    input_series:
      - {series: 'gibbs_monitor_last_event_timestamp_seconds{run="silent", instance="a"}', values: 0x20}
      - {series: 'gibbs_monitor_last_event_timestamp_seconds{run="silent", instance="b"}', values: 0x20}
      - {series: 'gibbs_monitor_decision{run="silent", instance="a"}', values: 0x20}
      - {series: 'gibbs_monitor_decision{run="silent", instance="b"}', values: 0x20}
      - {series: 'gibbs_monitor_last_event_timestamp_seconds{run="busy", instance="a"}', values: 0+60x20}
      - {series: 'gibbs_monitor_last_event_timestamp_seconds{run="busy", instance="b"}', values: 0x20}
      - {series: 'gibbs_monitor_decision{run="busy", instance="a"}', values: 0x20}
      - {series: 'gibbs_monitor_last_event_timestamp_seconds{run="done", instance="a"}', values: 0x20}
      - {series: 'gibbs_monitor_decision{run="done", instance="a"}', values: 1x20}
      - {series: 'gibbs_monitor_decision{run="done", instance="b"}', values: 0x20}
    alert_rule_test:
      - {eval_time: 15m, alertname: GibbsRunStalled}
      - eval_time: 18m
        alertname: GibbsRunStalled
        exp_alerts:
          - exp_labels: {run: silent, severity: warning}
            exp_annotations: {summary: "silent has had no event for 15 minutes. Check its sampler, or cancel it."}

  - name: off target must last, in an open run
    interval: 1m
    input_series:
      - {series: 'gibbs_monitor_warning{run="hot", code="off_target"}', values: 1x10}
      - {series: 'gibbs_monitor_decision{run="hot"}', values: 0x7 1x3}
      - {series: 'gibbs_monitor_warning{run="noisy", code="floor"}', values: 1x7 stale}
      - {series: 'gibbs_monitor_decision{run="noisy"}', values: 0x10}
      - {series: 'gibbs_monitor_warning{run="coarse", code="reduced_subspace"}', values: 1x10}
      - {series: 'gibbs_monitor_decision{run="coarse"}', values: 0x10}
    alert_rule_test:
      - {eval_time: 4m, alertname: GibbsRunOffTarget}
      - eval_time: 6m
        alertname: GibbsRunOffTarget
        exp_alerts:
          - exp_labels: {run: hot, severity: warning}
            exp_annotations: {summary: hot has settled away from its target. Its status gives the likely cause.}
          - exp_labels: {run: noisy, severity: warning}
            exp_annotations: {summary: noisy has settled away from its target. Its status gives the likely cause.}
      - {eval_time: 9m, alertname: GibbsRunOffTarget}

  - name: a degenerate run is named, and a collecting one is not
    interval: 1m
    input_series:
      - {series: 'gibbs_monitor_reason{run="flat", reason="degenerate"}', values: 1x10}
      - {series: 'gibbs_monitor_decision{run="flat"}', values: 0x10}
      - {series: 'gibbs_monitor_reason{run="fine", reason="collecting"}', values: 1x10}
      - {series: 'gibbs_monitor_decision{run="fine"}', values: 0x10}
    alert_rule_test:
      - {eval_time: 4m, alertname: GibbsRunDegenerate}
      - eval_time: 6m
        alertname: GibbsRunDegenerate
        exp_alerts:
          - exp_labels: {run: flat, severity: warning}
            exp_annotations: {summary: flat has too little variance to be judged. Check its readout.}

  - name: new store errors alert and then clear; a restart does not alert
    interval: 1m
    input_series:
      - {series: 'gibbs_monitor_store_errors_total{instance="a"}', values: 0x2 3x10}
      - {series: 'gibbs_monitor_store_errors_total{instance="b"}', values: 7x2 0x10}
    alert_rule_test:
      - eval_time: 4m
        alertname: GibbsStoreErrors
        exp_alerts:
          - exp_labels: {instance: a, severity: critical}
            exp_annotations: {summary: The store of a is failing. The monitor's log has the cause.}
      - {eval_time: 10m, alertname: GibbsStoreErrors}

  - name: a monitor that stays down alerts, and one that restarts does not
    interval: 1m
    input_series:
      - {series: 'up{job="gibbs-monitor", instance="a"}', values: 1 0x5}
      - {series: 'up{job="gibbs-monitor", instance="b"}', values: 1 1 1 1 0 1}
    alert_rule_test:
      - eval_time: 4m
        alertname: GibbsMonitorDown
        exp_alerts:
          - exp_labels: {job: gibbs-monitor, instance: a, severity: critical}
            exp_annotations: {summary: Prometheus cannot scrape a.}

  - name: having no monitor to scrape alerts
    interval: 1m
    input_series:
      - {series: 'up{job="other"}', values: 1x5}
    alert_rule_test:
      - eval_time: 4m
        alertname: GibbsMonitorDown
        exp_alerts:
          - exp_labels: {job: gibbs-monitor, severity: critical}
            exp_annotations: {summary: Prometheus cannot scrape any monitor.}

  - name: a trap is told at once, and a steady run only if it was asked for a temperature
    interval: 1m
    input_series:
      - {series: 'gibbs_monitor_reason{run="stuck", reason="trapped"}', values: 1x10}
      - {series: 'gibbs_monitor_reason{run="noisy", reason="steady"}', values: 1x10}
      - {series: 'gibbs_monitor_goal{run="noisy", goal="temperature"}', values: 1x10}
      - {series: 'gibbs_monitor_reason{run="fine", reason="steady"}', values: 1x10}
      - {series: 'gibbs_monitor_goal{run="fine", goal="steady"}', values: 1x10}
      - {series: 'gibbs_monitor_warning{run="coin", code="starts_alike"}', values: 1x10}
      - {series: 'gibbs_monitor_decision{run="coin"}', values: 0x10}
    alert_rule_test:
      - eval_time: 1m
        alertname: GibbsRunTrapped
        exp_alerts:
          - exp_labels: {run: stuck, severity: warning}
            exp_annotations: {summary: "stuck is stuck: its starts have settled apart."}
      - eval_time: 1m
        alertname: GibbsRunSettledElsewhere
        exp_alerts:
          - exp_labels: {run: noisy, severity: info}
            exp_annotations: {summary: "noisy has settled, but not in the Gibbs state that was asked for."}
      - {eval_time: 4m, alertname: GibbsRunBlind}
      - eval_time: 6m
        alertname: GibbsRunBlind
        exp_alerts:
          - exp_labels: {run: coin, severity: warning}
            exp_annotations: {summary: "The record of coin cannot tell its starts apart. Check its ancillas."}
