rule_files: [alerts.yml]
evaluation_interval: 1m

tests:
  - name: a stage that stops answering, but not another job
    interval: 1m
    input_series:
      - {series: 'up{job="linecal", instance="a"}', values: 1 0 1 1 0x5}
      - {series: 'up{job="other", instance="b"}', values: 0x9}
    alert_rule_test:
      - {eval_time: 3m, alertname: LinecalStageDown, exp_alerts: []}
      - eval_time: 7m
        alertname: LinecalStageDown
        exp_alerts:
          - exp_labels: {severity: critical, job: linecal, instance: a}
            exp_annotations:
              summary: a does not answer.
              advice: Read its log and start it again. If the API has a token, Prometheus needs it too.

  - name: a source that stays down, but not one that blinks
    interval: 1m
    input_series:
      - {series: 'linecal_source_connected{source="north"}', values: 1 1 0x8}
      - {series: 'linecal_source_connected{source="south"}', values: 1 0 1 0 1 0 1x4}
    alert_rule_test:
      - {eval_time: 3m, alertname: LinecalSourceDown, exp_alerts: []}
      - eval_time: 5m
        alertname: LinecalSourceDown
        exp_alerts:
          - exp_labels: {severity: critical, source: north}
            exp_annotations:
              summary: north sends no frames.
              advice: Check the PDC and the link to it, then try `linecal inspect` on its URL.

  - name: stale results, but not the wait for the first
    interval: 1m
    input_series:
      - {series: 'linecal_result_stale{method="joint"}', values: 1 1 0x3 1x9}
    alert_rule_test:
      - {eval_time: 5m, alertname: LinecalResultsStale, exp_alerts: []}
      - eval_time: 12m
        alertname: LinecalResultsStale
        exp_alerts:
          - exp_labels: {severity: critical, method: joint}
            exp_annotations:
              summary: The results of joint are stale.
              advice: Check the sources, the lag and the clocks, in that order.

  - name: a backlog that stays, but not bursts that clear
    interval: 1m
    input_series:
      - {series: 'linecal_consumer_lag_records{stage="window"}', values: 0+100x30}
      - {series: 'linecal_consumer_lag_records{stage="estimate"}', values: 9000x2 0 9000x2 0 9000x2 0 9000x2 0 9000x2 0 9000x2}
    alert_rule_test:
      - {eval_time: 12m, alertname: LinecalConsumerLag, exp_alerts: []}
      - eval_time: 22m
        alertname: LinecalConsumerLag
        exp_alerts:
          - exp_labels: {severity: warning, stage: window}
            exp_annotations:
              summary: The window stage is falling behind.
              advice: Give it more CPU, or start more window or estimate processes.

  - name: a spool over half full, but not a process without one
    interval: 1m
    input_series:
      - {series: 'linecal_spool_bytes{instance="a"}', values: 0+10x9}
      - {series: 'linecal_spool_limit_bytes{instance="a"}', values: 100x9}
      - {series: 'linecal_spool_bytes{instance="b"}', values: 0x9}
      - {series: 'linecal_spool_limit_bytes{instance="b"}', values: 0x9}
    alert_rule_test:
      - {eval_time: 5m, alertname: LinecalSpoolFilling, exp_alerts: []}
      - eval_time: 8m
        alertname: LinecalSpoolFilling
        exp_alerts:
          - exp_labels: {severity: warning, instance: a}
            exp_annotations:
              summary: The spool is 80% full.
              advice: Bring Kafka back before it fills, or the oldest frames are lost.

  - name: frames lost now, but not long ago
    interval: 1m
    input_series:
      - {series: 'linecal_spool_dropped_frames_total', values: 0x3 60x30}
    alert_rule_test:
      - {eval_time: 3m, alertname: LinecalFramesLost, exp_alerts: []}
      - {eval_time: 30m, alertname: LinecalFramesLost, exp_alerts: []}
      - eval_time: 5m
        alertname: LinecalFramesLost
        exp_alerts:
          - exp_labels: {severity: critical}
            exp_annotations:
              summary: Frames were lost to a full spool or disk.
              advice: Bring Kafka back, free disk space, or raise the spool's limit.

  - name: records that expired unread
    interval: 1m
    input_series:
      - {series: 'linecal_offset_gap_records_total{stage="window"}', values: 0x3 9x30}
    alert_rule_test:
      - {eval_time: 3m, alertname: LinecalRecordsExpired, exp_alerts: []}
      - {eval_time: 30m, alertname: LinecalRecordsExpired, exp_alerts: []}
      - eval_time: 5m
        alertname: LinecalRecordsExpired
        exp_alerts:
          - exp_labels: {severity: critical, stage: window}
            exp_annotations:
              summary: Kafka deleted records before the window stage read them.
              advice: Raise the topics' retention above the longest outage that you expect.

  - name: a dead letter
    interval: 1m
    input_series:
      - {series: 'linecal_dead_letters_total{stage="window"}', values: 0x3 1x30}
    alert_rule_test:
      - {eval_time: 3m, alertname: LinecalRecordsUnreadable, exp_alerts: []}
      - {eval_time: 30m, alertname: LinecalRecordsUnreadable, exp_alerts: []}
      - eval_time: 5m
        alertname: LinecalRecordsUnreadable
        exp_alerts:
          - exp_labels: {severity: warning, stage: window}
            exp_annotations:
              summary: The window stage could not read some records.
              advice: Read the reasons in the dead-letter topic, and run one release in every stage.

  - name: a history that cannot be written
    interval: 1m
    input_series:
      - {series: 'linecal_history_failures_total', values: 0x3 1+1x5}
    alert_rule_test:
      - {eval_time: 3m, alertname: LinecalHistoryNotStored, exp_alerts: []}
      - eval_time: 5m
        alertname: LinecalHistoryNotStored
        exp_alerts:
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: Results are served but not stored.
              advice: Free space on the disk of data_dir, or lower http.history.max_mb.

  - name: a method that goes on failing, but not one failure
    interval: 1m
    input_series:
      - {series: 'linecal_solve_converged{method="joint"}', values: 1 0x20}
      - {series: 'linecal_solve_converged{method="lse"}', values: 1 0 1x20}
    alert_rule_test:
      - {eval_time: 10m, alertname: LinecalSolveNotConverging, exp_alerts: []}
      - eval_time: 18m
        alertname: LinecalSolveNotConverging
        exp_alerts:
          - exp_labels: {severity: warning, method: joint}
            exp_annotations:
              summary: joint does not converge.
              advice: Look for wiring faults among the findings, and run `linecal check`.

  - name: a parameter clearly off, but not one within tolerance, in doubt, undetermined or stale
    interval: 1m
    input_series:
      - {series: 'linecal_line_departure_ratio{method="joint", line="wrong", parameter="reactance"}', values: -0.25x40}
      - {series: 'linecal_line_departure_sigma_ratio{method="joint", line="wrong", parameter="reactance"}', values: 0.01x40}
      - {series: 'linecal_line_tolerance_ratio{method="joint", line="wrong"}', values: 0.15x40}
      - {series: 'linecal_line_departure_ratio{method="joint", line="within", parameter="reactance"}', values: 0.1x40}
      - {series: 'linecal_line_departure_sigma_ratio{method="joint", line="within", parameter="reactance"}', values: 0.01x40}
      - {series: 'linecal_line_tolerance_ratio{method="joint", line="within"}', values: 0.15x40}
      - {series: 'linecal_line_departure_ratio{method="joint", line="doubt", parameter="reactance"}', values: 0.2x40}
      - {series: 'linecal_line_departure_sigma_ratio{method="joint", line="doubt", parameter="reactance"}', values: 0.03x40}
      - {series: 'linecal_line_tolerance_ratio{method="joint", line="doubt"}', values: 0.15x40}
      - {series: 'linecal_line_departure_ratio{method="joint", line="undetermined", parameter="reactance"}', values: 0.4x20 stale}
      - {series: 'linecal_line_departure_sigma_ratio{method="joint", line="undetermined", parameter="reactance"}', values: 0.01x20 stale}
      - {series: 'linecal_line_tolerance_ratio{method="joint", line="undetermined"}', values: 0.15x40}
      - {series: 'linecal_line_departure_ratio{method="lse", line="old", parameter="reactance"}', values: 0.4x40}
      - {series: 'linecal_line_departure_sigma_ratio{method="lse", line="old", parameter="reactance"}', values: 0.01x40}
      - {series: 'linecal_line_tolerance_ratio{method="lse", line="old"}', values: 0.15x40}
      - {series: 'linecal_result_stale{method="lse"}', values: 1x40}
      - {series: 'linecal_result_stale{method="joint"}', values: 0x40}
    alert_rule_test:
      - {eval_time: 20m, alertname: LinecalParameterOffNameplate, exp_alerts: []}
      - eval_time: 35m
        alertname: LinecalParameterOffNameplate
        exp_alerts:
          - exp_labels: {severity: warning, method: joint, line: wrong, parameter: reactance}
            exp_annotations:
              summary: The reactance of wrong is -25% off its nameplate.
              advice: Check the nameplate against the line's records. A low susceptance is often an undeclared reactor.

  - name: a factor that moves, but not within its sigma, by a trifle, or from undetermined
    interval: 5m
    input_series:
      - {series: 'linecal_channel_factor_ratio{channel="A/V"}', values: 1x300 1.004x100}
      - {series: 'linecal_channel_factor_sigma_ratio{channel="A/V"}', values: 0.0004x400}
      - {series: 'linecal_channel_angle_radians{channel="B/V"}', values: 0x300 -0.005x100}
      - {series: 'linecal_channel_angle_sigma_radians{channel="B/V"}', values: 0.0004x400}
      - {series: 'linecal_channel_factor_ratio{channel="DOUBT/V"}', values: 1x300 1.003x100}
      - {series: 'linecal_channel_factor_sigma_ratio{channel="DOUBT/V"}', values: 0.001x400}
      - {series: 'linecal_channel_factor_ratio{channel="TRIFLE/V"}', values: 1x300 1.0005x100}
      - {series: 'linecal_channel_factor_sigma_ratio{channel="TRIFLE/V"}', values: 0.00001x400}
      - {series: 'linecal_channel_factor_ratio{channel="UNDETERMINED/V"}', values: _x300 1.004x100}
      - {series: 'linecal_channel_factor_sigma_ratio{channel="UNDETERMINED/V"}', values: _x300 0.0004x100}
    alert_rule_test:
      - {eval_time: 24h30m, alertname: LinecalInstrumentDrifting, exp_alerts: []}
      - eval_time: 27h
        alertname: LinecalInstrumentDrifting
        exp_alerts:
          - exp_labels: {severity: warning, channel: A/V, quantity: ratio}
            exp_annotations:
              summary: The correction of A/V has moved within a day.
              advice: Have the instrument tested. In a capacitor VT, a step in ratio is often a failed element.
          - exp_labels: {severity: warning, channel: B/V, quantity: angle}
            exp_annotations:
              summary: The correction of B/V has moved within a day.
              advice: Have the instrument tested. In a capacitor VT, a step in ratio is often a failed element.

  - name: a wiring fault once for all methods, but not an open line
    interval: 1m
    input_series:
      - {series: 'linecal_findings{method="joint", kind="reversed_polarity"}', values: 1x20}
      - {series: 'linecal_findings{method="lse", kind="reversed_polarity"}', values: 1x20}
      - {series: 'linecal_findings{method="joint", kind="line_open"}', values: 1x20}
    alert_rule_test:
      - {eval_time: 10m, alertname: LinecalInstrumentFault, exp_alerts: []}
      - eval_time: 16m
        alertname: LinecalInstrumentFault
        exp_alerts:
          - exp_labels: {severity: warning, kind: reversed_polarity}
            exp_annotations:
              summary: There are findings of the kind reversed_polarity.
              advice: Open Findings on the page; each names its channel and its remedy.
