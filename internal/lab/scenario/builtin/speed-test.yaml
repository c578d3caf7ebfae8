version: 1
description: One large transfer after another and small probes, as a browser's speed test makes them, on a line of 100/20 Mbit/s
duration: 12s
warmup: 1s
link: {rtt: 30ms, nat: true}
modem: {down: 100mbit, up: 20mbit}
flows:
  - {name: test, size: 10MB, repeat: true, variant: bbr}
udp:
  - {name: probe, host: phone, size: 100, interval: 50ms}
cases:
  - {name: down-bare, queue: fifo, link: {direction: download}, flows: &down [{name: test, size: 25MB, repeat: true, variant: bbr}]}
  - {name: down, link: {direction: download}, flows: *down}
  - {name: up-bare, queue: fifo}
  - {name: up}
targets: # at 93% of the bare line's speed a transfer takes 1.075 times as long
  - {case: down, metric: completion, flow: test, over: {case: down-bare}, max: 1.075}
  - {case: up, metric: completion, flow: test, over: {case: up-bare}, max: 1.075}
  - {case: [down, up], metric: added_median, flow: probe, max: 5}
