groups:
  - name: lrdstream
    rules:
      # The rate of a long-memory stream strays from its mean by design, so a shortfall is judged
      # by the packets that came due and did not leave.
      - alert: LrdstreamRateShortfall
        expr: |
          rate(lrdstream_skipped_packets_total[5m]) + rate(lrdstream_failed_packets_total[5m])
            > 0.01 * rate(lrdstream_sent_packets_total[5m])
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Stream {{ $labels.stream }}{{ with $labels.host }} on host {{ . }}{{ end }} is more than 1% short of its packets"

      # Longer than the estimator's window, which needs that long to follow a change.
      - alert: LrdstreamHurstAdrift
        expr: |
          abs(lrdstream_hurst - lrdstream_hurst_expected) > 0.03 + 2 * lrdstream_hurst_stderr
            and lrdstream_stream_running == 1
        for: 20m
        labels: {severity: warning}
        annotations:
          summary: "The H of stream {{ $labels.stream }}{{ with $labels.host }} on host {{ . }}{{ end }} is not the one expected"

      - alert: LrdstreamDistorted
        expr: lrdstream_stream_distorted == 1
        for: 2m
        labels: {severity: warning}
        annotations:
          summary: "Late packets have moved the H or burstiness of stream {{ $labels.stream }}{{ with $labels.host }} on host {{ . }}{{ end }}"

      - alert: LrdstreamLoss
        expr: rate(lrdstream_lost_packets_total[5m]) > 0.001 * rate(lrdstream_received_packets_total[5m])
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "Flow {{ $labels.flow }}{{ with $labels.host }} on host {{ . }}{{ end }} loses more than 0.1% of its packets"

      - alert: LrdstreamStreamDown
        expr: avg_over_time(lrdstream_stream_up[1m]) < 0.5
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "Stream {{ $labels.stream }}{{ with $labels.host }} on host {{ . }}{{ end }} has failed, or cannot reach its peer"

      - alert: LrdstreamDaemonDown
        expr: up{job="lrdstream"} == 0
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: "The daemon at {{ $labels.instance }} does not answer"

      # A flow's series vanish after `expire`, so this starts from the one that a receiver always has.
      # A packet shows as a counter that rose, or as a new flow: a brief one's counter never rises.
      # A receiver that is paused, or has never heard anything, is silent too.
      - alert: LrdstreamReceiverSilent
        expr: |
          lrdstream_receiver_flows unless ignoring (flow) (
            rate(lrdstream_received_packets_total[2m]) > 0
              or (lrdstream_received_packets_total unless lrdstream_received_packets_total offset 2m)
              or rate(lrdstream_receiver_untracked_packets_total[2m]) > 0
          )
        for: 3m
        labels: {severity: warning}
        annotations:
          summary: "Receiver {{ $labels.receiver }}{{ with $labels.host }} on host {{ . }}{{ end }} gets no packets"

      # At once: the lease has been waited out already, and a lost host does not come back.
      - alert: LrdstreamHostLost
        expr: lrdstream_fleet_host_up == 0
        labels: {severity: critical}
        annotations:
          summary: "The fleet at {{ $labels.instance }} has lost host {{ $labels.host }}"

      - alert: LrdstreamReloadFailed
        expr: lrdstream_last_reload_successful == 0
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: "The daemon at {{ $labels.instance }} refused its config file, and runs the old one"
