version: 1
description: Downloads on a made-up cellular link of 5 Mbit/s on average, whose rate acnsd is not told
duration: 40s
link: {rtt: 40ms, direction: download, nat: true}
modem:
  # --set modem.down.trace=FILE replays a recording instead, in the same steps.
  down: {generate: cellular, rate: 5mbit, average: 500ms}
  up: 6mbit
  buffer: 500ms
  shaped: auto
  provider: true
bottleneck: {probe: auto}
udp:
  - {name: call, host: phone, size: 200, interval: 20ms}
cases:
  - {name: cubic, flows: [{name: bulk, count: 3}]}
  - {name: bbr, flows: [{name: bulk, count: 3, variant: bbr}]}
targets:
  - {metric: utilization, min: 0.85}
  - {metric: added_p95, flow: call, max: 40}
