version: 1
description: A hundred uploads and a call share 1 Mbit/s, without and with agents
duration: 40s
warmup: 10s
link: {rtt: 40ms}
modem: {down: 10mbit, up: {rate: 1053kbit, shaped: 1mbit}}
udp:
  - {name: call, host: phone, size: 200, interval: 20ms}
cases:
  - {name: no-agents, flows: [{name: bulk, count: 100}]}
  - {name: agents, flows: [{name: bulk, count: 100, sender: acns}]}
targets:
  - {metric: added_p99, flow: call, max: 30}
  - {metric: jain, min: 0.9}
  - {metric: slowest, min: 0.001} # a few segments after the warm-up
