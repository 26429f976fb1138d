# Alert rules for linecal. Test them with `promtool test rules alerts.test.yml`.
groups:
  - name: linecal-service
    rules:
      - alert: LinecalStageDown
        expr: up{job="linecal"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} does not answer."
          advice: Read its log and start it again. If the API has a token, Prometheus needs it too.
      - alert: LinecalSourceDown
        expr: linecal_source_connected == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.source }} sends no frames."
          advice: Check the PDC and the link to it, then try `linecal inspect` on its URL.
      - alert: LinecalResultsStale
        expr: linecal_result_stale == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: The results of {{ $labels.method }} are stale.
          advice: Check the sources, the lag and the clocks, in that order.
      - alert: LinecalConsumerLag
        # Work comes in bursts, so only a backlog that never clears counts.
        expr: min_over_time(linecal_consumer_lag_records[5m]) > 300
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: The {{ $labels.stage }} stage is falling behind.
          advice: Give it more CPU, or start more window or estimate processes.
      - alert: LinecalSpoolFilling
        expr: linecal_spool_bytes / (linecal_spool_limit_bytes > 0) > 0.5
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: The spool is {{ $value | humanizePercentage }} full.
          advice: Bring Kafka back before it fills, or the oldest frames are lost.
      - alert: LinecalFramesLost
        expr: increase(linecal_spool_dropped_frames_total[15m]) > 0
        labels: {severity: critical}
        annotations:
          summary: Frames were lost to a full spool or disk.
          advice: Bring Kafka back, free disk space, or raise the spool's limit.
      - alert: LinecalRecordsExpired
        expr: increase(linecal_offset_gap_records_total[15m]) > 0
        labels: {severity: critical}
        annotations:
          summary: Kafka deleted records before the {{ $labels.stage }} stage read them.
          advice: Raise the topics' retention above the longest outage that you expect.
      - alert: LinecalRecordsUnreadable
        expr: increase(linecal_dead_letters_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: The {{ $labels.stage }} stage could not read some records.
          advice: Read the reasons in the dead-letter topic, and run one release in every stage.
      - alert: LinecalHistoryNotStored
        expr: increase(linecal_history_failures_total[15m]) > 0
        labels: {severity: warning}
        annotations:
          summary: Results are served but not stored.
          advice: Free space on the disk of data_dir, or lower http.history.max_mb.
      - alert: LinecalSolveNotConverging
        expr: linecal_solve_converged == 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.method }} does not converge."
          advice: Look for wiring faults among the findings, and run `linecal check`.

  # Undetermined values have no series, so none of these can fire on one.
  - name: linecal-grid
    rules:
      - alert: LinecalParameterOffNameplate
        expr: |
          linecal_line_departure_ratio
          and (
            abs(linecal_line_departure_ratio) - 3 * linecal_line_departure_sigma_ratio
              > ignoring (parameter) group_left linecal_line_tolerance_ratio
          )
          unless on (instance, method) linecal_result_stale == 1
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: The {{ $labels.parameter }} of {{ $labels.line }} is {{ $value | humanizePercentage }} off its nameplate.
          advice: Check the nameplate against the line's records. A low susceptance is often an undeclared reactor.
      - alert: LinecalInstrumentDrifting
        expr: |
          abs(linecal_channel_factor_ratio - linecal_channel_factor_ratio offset 1d) > 0.001
            > 3 * sqrt(linecal_channel_factor_sigma_ratio ^ 2 + (linecal_channel_factor_sigma_ratio offset 1d) ^ 2)
          unless on (instance, method) linecal_result_stale == 1
        for: 1h
        labels: {severity: warning, quantity: ratio}
        annotations: &drifting
          summary: The correction of {{ $labels.channel }} has moved within a day.
          advice: Have the instrument tested. In a capacitor VT, a step in ratio is often a failed element.
      - alert: LinecalInstrumentDrifting
        expr: |
          abs(linecal_channel_angle_radians - linecal_channel_angle_radians offset 1d) > 0.001
            > 3 * sqrt(linecal_channel_angle_sigma_radians ^ 2 + (linecal_channel_angle_sigma_radians offset 1d) ^ 2)
          unless on (instance, method) linecal_result_stale == 1
        for: 1h
        labels: {severity: warning, quantity: angle}
        annotations: *drifting
      - alert: LinecalInstrumentFault
        expr: |
          max by (kind) (linecal_findings{kind=~"reversed_polarity|phase_rotation|swapped_phases|line_to_line|wrong_ratio|time_offset|factor_step|out_of_class|dead_channel|missing_channel"}) > 0
        for: 15m
        labels: {severity: warning}
        annotations:
          summary: There are findings of the kind {{ $labels.kind }}.
          advice: Open Findings on the page; each names its channel and its remedy.
