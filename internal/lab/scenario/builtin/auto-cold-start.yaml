version: 1
description: Steady links of 2, 50 and 300 Mbit/s, from 3 s after acnsd first sees traffic
duration: 8s
link: {rtt: 40ms, direction: download, nat: true}
modem: {buffer: 500ms, shaped: auto, provider: true}
bottleneck: {probe: auto}
flows:
  - {name: bulk, count: 3}
udp:
  - {name: call, host: phone, size: 200, interval: 20ms}
cases:
  - {name: 2mbit, modem: {down: 2mbit, up: 1mbit}}
  - {name: 50mbit, modem: {down: 50mbit, up: 20mbit}}
  - {name: 300mbit, modem: {down: 300mbit, up: 50mbit}}
  - {name: 2mbit-up, link: {direction: upload}, modem: {down: 20mbit, up: 2mbit}}
  - {name: 50mbit-up, link: {direction: upload}, modem: {down: 100mbit, up: 50mbit}}
targets:
  - {metric: utilization, min: 0.93}
  - {case: [2mbit, 2mbit-up], metric: added_p95, flow: call, max: 25}
  - {case: [50mbit, 300mbit, 50mbit-up], metric: added_p95, flow: call, max: 12}
