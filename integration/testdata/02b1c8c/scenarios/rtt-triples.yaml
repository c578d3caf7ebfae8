version: 1
description: The RTT of one download triples, steered and not
duration: 13s
link:
  rtt: 30ms
  direction: download
  nat: true
  changes: [{at: 6s, rtt: 90ms}]
modem: {down: 50mbit, up: 20mbit}
flows:
  - {name: bulk}
cases:
  - {name: unsteered, router: {steer: false}}
  - {name: steered}
targets:
  - {case: steered, metric: goodput, over: {case: unsteered}, min: 0.95}
  - {case: steered, metric: refill, from: 6s, level: 0.95, max: 2}
