rule_files: [../../examples/alerts.yml]
evaluation_interval: 15s
tests:
  - name: a broker that is down for a minute, with no lag and a fresh checkpoint
    interval: 15s
    input_series:
      - {series: 'streamot_source_up{job="orders"}', values: 1x7 0x3 1x9}
      - {series: 'streamot_lag_messages{job="orders"}', values: 0x21}
      - {series: 'streamot_checkpoint_age_seconds{job="orders"}', values: 5x21}
    alert_rule_test:
      - {eval_time: 1m45s, alertname: MonitorStuck, exp_alerts: []}
      - eval_time: 2m45s
        alertname: MonitorStuck
        exp_alerts:
          - exp_labels: {job: orders}
            exp_annotations: {summary: "orders cannot reach its source, or is not keeping up"}
      - {eval_time: 4m, alertname: MonitorStuck, exp_alerts: []}
  - name: a break amid drift, bad rows across a restart, and events that wait
    interval: 1m
    input_series:
      - {series: 'streamot_in_drift{job="orders"}', values: 1x20}
      - {series: 'streamot_in_break{job="orders"}', values: 0 1 1 0x5 1x11}
      - {series: 'streamot_rows_total{job="orders"}', values: 0+1000x5 0+1000x15}
      - {series: 'streamot_skipped_rows_total{job="orders"}', values: 0+5x5 0+5x4 100+100x10}
      - {series: 'streamot_undelivered_events{job="orders"}', values: 0 1 0x7 2x10}
    alert_rule_test:
      - {eval_time: 7m, alertname: DataBroken, exp_alerts: []}
      - {eval_time: 9m, alertname: BadRows, exp_alerts: []}
      - {eval_time: 9m, alertname: EventsUndelivered, exp_alerts: []}
      - eval_time: 18m
        alertname: DataBroken
        exp_alerts:
          - exp_labels: {job: orders}
            exp_annotations: {summary: orders has or just had a broken column; its report shows which}
      - eval_time: 18m
        alertname: BadRows
        exp_alerts:
          - exp_labels: {job: orders}
            exp_annotations: {summary: orders skips over 1% of its rows}
      - eval_time: 18m
        alertname: EventsUndelivered
        exp_alerts:
          - exp_labels: {job: orders}
            exp_annotations: {summary: orders cannot deliver its events}
  - name: volume, silence, and a monitor that has died beside another job that is down
    interval: 1m
    input_series:
      - {series: 'streamot_volume_off{job="orders"}', values: 0 0 1 1 0}
      - {series: 'streamot_silent{job="orders"}', values: 0 0 0 1 0}
      - {series: 'streamot_source_up{job="orders"}', values: 1x4 stale}
      - {series: 'up{job="orders"}', values: 1x4 0x9}
      - {series: 'up{job="other"}', values: 0x14}
    alert_rule_test:
      - {eval_time: 1m, alertname: VolumeOff, exp_alerts: []}
      - {eval_time: 2m, alertname: SourceSilent, exp_alerts: []}
      - {eval_time: 7m, alertname: MonitorGone, exp_alerts: []}
      - eval_time: 2m
        alertname: VolumeOff
        exp_alerts:
          - exp_labels: {job: orders}
            exp_annotations: {summary: orders gets far more or fewer rows than is usual at this hour}
      - eval_time: 3m
        alertname: SourceSilent
        exp_alerts:
          - exp_labels: {job: orders}
            exp_annotations: {summary: orders gets no rows}
      - eval_time: 12m
        alertname: MonitorGone
        exp_alerts:
          - exp_labels: {job: orders}
            exp_annotations: {summary: orders is not running}
