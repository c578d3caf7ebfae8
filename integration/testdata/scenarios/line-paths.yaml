version: 1
description: Wi-Fi adds jitter, a longer RTT is no queue, a far server is held by its own, and a reader that rests takes less
duration: 4s
warmup: 1s
queue: fifo
link: {rtt: 20ms, direction: download}
modem: {down: 10mbit, up: 2mbit, buffer: 50ms}
cases:
  - name: wifi
    link: {changes: {at: 1s, rtt: 200ms}}
    udp: [{name: cable, size: 200, interval: 10ms}, {name: wifi, wifi: 60ms, size: 200, interval: 10ms}]
  - name: far
    far_server: {rate: 1mbit, buffer: 300ms}
    flows: {name: held, via: far-server}
  - name: rests
    flows: {name: reader, read_for: 100ms, rest_for: 900ms}
targets:
  - {case: wifi, metric: added_median, flow: cable, max: 20}
  - {case: wifi, metric: added_p95, flow: wifi, min: 30, max: 150}
  - {case: far, metric: goodput, min: 0.5, max: 1.3}
  - {case: far, metric: own_median, min: 100, max: 400}
  - {case: far, metric: modem_median, direction: download, max: 10}
  - {case: rests, metric: goodput, min: 0.5, max: 5}
