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

  - name: on a fleet, summaries name the host
    interval: 30s
    input_series:
      - {series: 'lrdstream_sent_packets_total{host="a", stream="s"}', values: 0+1000x60}
      - {series: 'lrdstream_skipped_packets_total{host="a", stream="s"}', values: 0+20x60}
      - {series: 'lrdstream_failed_packets_total{host="a", stream="s"}', values: 0x60}
      - {series: 'lrdstream_hurst{host="a", stream="s"}', values: 0.7x60}
      - {series: 'lrdstream_hurst_expected{host="a", stream="s"}', values: 0.8x60}
      - {series: 'lrdstream_hurst_stderr{host="a", stream="s"}', values: 0.01x60}
      - {series: 'lrdstream_stream_running{host="a", stream="s"}', values: 1x60}
      - {series: 'lrdstream_stream_up{host="a", stream="s"}', values: 0x60}
      - {series: 'lrdstream_received_packets_total{host="c", receiver="r", flow="f"}', values: 0+10000x60}
      - {series: 'lrdstream_lost_packets_total{host="c", receiver="r", flow="f"}', values: 0+50x60}
      - {series: 'lrdstream_receiver_flows{host="c", receiver="r"}', values: 1x60}
      - {series: 'lrdstream_receiver_flows{host="d", receiver="r"}', values: 0x60}
      - {series: 'lrdstream_fleet_host_up{instance="x:9753", host="a"}', values: 1x60}
      - {series: 'lrdstream_fleet_host_up{instance="x:9753", host="b"}', values: 1x9 0x50}
    alert_rule_test:
      - eval_time: 25m
        alertname: LrdstreamRateShortfall
        exp_alerts:
          - exp_labels: {host: a, stream: s, severity: warning}
            exp_annotations: {summary: Stream s on host a is more than 1% short of its packets}
      - eval_time: 25m
        alertname: LrdstreamHurstAdrift
        exp_alerts:
          - exp_labels: {host: a, stream: s, severity: warning}
            exp_annotations: {summary: The H of stream s on host a is not the one expected}
      - eval_time: 25m
        alertname: LrdstreamLoss
        exp_alerts:
          - exp_labels: {host: c, receiver: r, flow: f, severity: warning}
            exp_annotations: {summary: Flow f on host c loses more than 0.1% of its packets}
      - eval_time: 25m
        alertname: LrdstreamStreamDown
        exp_alerts:
          - exp_labels: {host: a, stream: s, severity: critical}
            exp_annotations: {summary: "Stream s on host a has failed, or cannot reach its peer"}
      - eval_time: 25m
        alertname: LrdstreamReceiverSilent
        exp_alerts:
          - exp_labels: {host: d, receiver: r, severity: warning}
            exp_annotations: {summary: Receiver r on host d gets no packets}
      - {eval_time: 4m, alertname: LrdstreamHostLost, exp_alerts: []}
      - eval_time: 5m
        alertname: LrdstreamHostLost
        exp_alerts:
          - exp_labels: {instance: "x:9753", host: b, severity: critical}
            exp_annotations: {summary: "The fleet at x:9753 has lost host b"}

  - name: a receiver is silent whether or not its flows have expired
    interval: 30s
    input_series:
      - {series: 'lrdstream_receiver_flows{receiver="expired"}', values: 1x12 0x47}
      - {series: 'lrdstream_received_packets_total{receiver="expired", flow="f"}', values: 0+9x10 90 90 stale}
      - {series: 'lrdstream_receiver_flows{receiver="kept"}', values: 1x60}
      - {series: 'lrdstream_received_packets_total{receiver="kept", flow="f"}', values: 0+9x10 90x49}
      - {series: 'lrdstream_receiver_flows{receiver="busy"}', values: 2x60}
      - {series: 'lrdstream_received_packets_total{receiver="busy", flow="f"}', values: 0+9x60}
      - {series: 'lrdstream_received_packets_total{receiver="busy", flow="ended"}', values: 5x60}
      - {series: 'lrdstream_receiver_flows{receiver="brief"}', values: 0x9 1 1 0x5 1 1 0x40}
      - {series: 'lrdstream_received_packets_total{receiver="brief", flow="f"}', values: _x10 5 5 stale}
      - {series: 'lrdstream_received_packets_total{receiver="brief", flow="g"}', values: _x18 5 5 stale}
      - {series: 'lrdstream_receiver_flows{receiver="full"}', values: 1x60}
      - {series: 'lrdstream_receiver_untracked_packets_total{receiver="full"}', values: 0+9x60}
    alert_rule_test:
      - {eval_time: 8m, alertname: LrdstreamReceiverSilent, exp_alerts: []}
      - eval_time: 11m
        alertname: LrdstreamReceiverSilent
        exp_alerts:
          - exp_labels: {receiver: expired, severity: warning}
            exp_annotations: {summary: Receiver expired gets no packets}
          - exp_labels: {receiver: kept, severity: warning}
            exp_annotations: {summary: Receiver kept gets no packets}

  - name: a refused reload fires until a good one
    interval: 30s
    input_series:
      - {series: 'lrdstream_last_reload_successful{instance="a:9753"}', values: 1x9 0x9 1x9}
    alert_rule_test:
      - {eval_time: 4m, alertname: LrdstreamReloadFailed, exp_alerts: []}
      - eval_time: 7m
        alertname: LrdstreamReloadFailed
        exp_alerts:
          - exp_labels: {instance: "a:9753", severity: warning}
            exp_annotations: {summary: "The daemon at a:9753 refused its config file, and runs the old one"}
      - {eval_time: 11m, alertname: LrdstreamReloadFailed, exp_alerts: []}
  - interval: 30s
    input_series:
      - {series: 'lrdstream_stream_distorted{stream="good"}', values: 0 1 0x10}
      - {series: 'lrdstream_stream_distorted{stream="late"}', values: 0 1x11}
    alert_rule_test:
      - eval_time: 4m
        alertname: LrdstreamDistorted
        exp_alerts:
          - exp_labels: {severity: warning, stream: late}
            exp_annotations: {summary: Late packets have moved the H or burstiness of stream late}
