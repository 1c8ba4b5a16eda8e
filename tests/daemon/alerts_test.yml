rule_files: [../../config/alerts.yml]
tests:
  - interval: 30s
    input_series:
      - {series: 'lrdstream_sent_packets_total{stream="good"}', values: 0+1000x60}
      - {series: 'lrdstream_skipped_packets_total{stream="good"}', values: 0+1x60}
      - {series: 'lrdstream_failed_packets_total{stream="good"}', values: 0x60}
      - {series: 'lrdstream_sent_packets_total{stream="short"}', values: 0+1000x60}
      - {series: 'lrdstream_skipped_packets_total{stream="short"}', values: 0+8x60}
      - {series: 'lrdstream_failed_packets_total{stream="short"}', values: 0+8x60}
      - {series: 'lrdstream_hurst{stream="good"}', values: 0.9x10 0.82x50}
      - {series: 'lrdstream_hurst{stream="adrift"}', values: 0.7x60}
      - {series: 'lrdstream_hurst{stream="paused"}', values: 0.7x60}
      - {series: 'lrdstream_hurst_expected{stream="good"}', values: 0.8x60}
      - {series: 'lrdstream_hurst_expected{stream="adrift"}', values: 0.8x60}
      - {series: 'lrdstream_hurst_expected{stream="paused"}', values: 0.8x60}
      - {series: 'lrdstream_hurst_stderr{stream="good"}', values: 0.01x60}
      - {series: 'lrdstream_hurst_stderr{stream="adrift"}', values: 0.01x60}
      - {series: 'lrdstream_hurst_stderr{stream="paused"}', values: 0.01x60}
      - {series: 'lrdstream_stream_running{stream="good"}', values: 1x60}
      - {series: 'lrdstream_stream_running{stream="adrift"}', values: 1x60}
      - {series: 'lrdstream_stream_running{stream="paused"}', values: 0x60}
      - {series: 'lrdstream_received_packets_total{flow="clean"}', values: 0+10000x60}
      - {series: 'lrdstream_lost_packets_total{flow="clean"}', values: 0+1x60}
      - {series: 'lrdstream_received_packets_total{flow="lossy"}', values: 0+10000x60}
      - {series: 'lrdstream_lost_packets_total{flow="lossy"}', values: 0+50x60}
      - {series: 'lrdstream_stream_up{stream="good"}', values: 1x10 0 1x49}
      - {series: 'lrdstream_stream_up{stream="down"}', values: 1x10 0x50}
      - {series: 'up{job="lrdstream", instance="a:9753"}', values: 1x10 0x50}
    alert_rule_test:
      - eval_time: 25m
        alertname: LrdstreamRateShortfall
        exp_alerts:
          - exp_labels: {stream: short, severity: warning}
            exp_annotations: {summary: Stream short is more than 1% short of its packets}
      - {eval_time: 10m, alertname: LrdstreamHurstAdrift, exp_alerts: []}
      - eval_time: 25m
        alertname: LrdstreamHurstAdrift
        exp_alerts:
          - exp_labels: {stream: adrift, severity: warning}
            exp_annotations: {summary: The H of stream adrift is not the one expected}
      - eval_time: 25m
        alertname: LrdstreamLoss
        exp_alerts:
          - exp_labels: {flow: lossy, severity: warning}
            exp_annotations: {summary: Flow lossy loses more than 0.1% of its packets}
      - eval_time: 8m
        alertname: LrdstreamStreamDown
        exp_alerts:
          - exp_labels: {stream: down, severity: critical}
            exp_annotations: {summary: "Stream down has failed, or cannot reach its peer"}
      - eval_time: 8m
        alertname: LrdstreamDaemonDown
        exp_alerts:
          - exp_labels: {job: lrdstream, instance: "a:9753", severity: critical}
            exp_annotations: {summary: "The daemon at a:9753 does not answer"}
