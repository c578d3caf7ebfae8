version: 1
description: Eight downloads whose readers read for 0.5 s and rest for 0.5 s, beside a call
duration: 13s
link: {rtt: 20ms, direction: download, nat: true}
modem: {down: 50mbit, up: 20mbit}
flows:
  - {name: video, count: 8, read_for: 500ms, rest_for: 500ms}
udp:
  - {name: call, host: phone, size: 200, interval: 20ms}
targets:
  - {metric: added_p95, flow: call, max: 5}
  - {metric: added_p99, flow: call, max: 3}
  - {metric: loss, flow: call, max: 0}
