# Prometheus alert rules for `streamot monitor` and `streamot compare`, with --metrics-port.
groups:
  - name: streamot
    rules:
      # Slow drift pages nobody: on real data it is nearly always there. See the report and the dashboard for that.
      # On a fast stream a break can begin and settle between two scrapes, so a recent one counts too.
      - alert: DataBroken
        expr: streamot_in_break == 1 or streamot_break_age_seconds < 300
        annotations:
          summary: "{{ $labels.job }} has or just had a broken column; its report shows which"
      # For `streamot compare` with --false-alarm-every.
      - alert: StreamsParted
        expr: streamot_parted == 1
        annotations:
          summary: "{{ $labels.job }} sees its two streams differ; streamot_column_distance shows where"
      - alert: StreamStalled
        expr: streamot_stalled == 1
        for: 5m
        annotations:
          summary: "{{ $labels.job }} cannot compare its streams, since one has fallen behind"
      - alert: BadRows
        expr: rate(streamot_skipped_rows_total[10m]) > 0.01 * rate(streamot_rows_total[10m])
        annotations:
          summary: "{{ $labels.job }} skips over 1% of its rows"
      - alert: MonitorStuck
        expr: >-
          streamot_source_up == 0
          or streamot_checkpoint_age_seconds > 300
          or min_over_time(streamot_lag_messages[15m]) > 100000
        for: 30s
        annotations:
          summary: "{{ $labels.job }} cannot reach its source, or is not keeping up"
      - alert: EventsUndelivered
        expr: streamot_undelivered_events > 0
        for: 5m
        annotations:
          summary: "{{ $labels.job }} cannot deliver its events"
      - alert: VolumeOff
        expr: streamot_volume_off == 1
        annotations:
          summary: "{{ $labels.job }} gets far more or fewer rows than is usual at this hour"
      - alert: ModelWorse
        expr: streamot_performance_off == 1
        annotations:
          summary: "The model behind {{ $labels.job }} has lost more than it may"
      - alert: SourceSilent
        expr: streamot_silent == 1
        annotations:
          summary: "{{ $labels.job }} gets no rows"
      - alert: MonitorGone
        expr: up == 0 and on (job, instance) last_over_time(streamot_source_up[1d])
        for: 5m
        annotations:
          summary: "{{ $labels.job }} is not running"
