version: 1
name: metrics
description: The keys and metrics that no other scenario uses
duration: 2500ms
warmup: 1s
link: {rtt: 20ms}
modem:
  buffer: 200ms
  down: {rate: 8mbit, shaped: 7mbit}
  up: {rate: 4mbit, shaped: 3mbit}
dataplane: ebpf
flows:
  - {name: bulk}
targets:
  - {metric: delay_mean}
  - {metric: late_drops}
  - {metric: modem_median, direction: upload}
  - {metric: own_mean}
  - {metric: own_p99}
  - {metric: probe_median}
