version: 1
description: Four CUBIC flows and a call each way at once, on a line of 50/20 Mbit/s
duration: 13s
link: {rtt: 30ms, nat: true, firewall: true}
modem: {down: 50mbit, up: 20mbit}
flows:
  - {name: down, direction: download, count: 4}
  - {name: up, direction: upload, count: 4}
udp:
  - {name: call-down, direction: download, host: phone, size: 200, interval: 20ms}
  - {name: call-up, direction: upload, host: phone, size: 200, interval: 20ms}
targets:
  - {metric: goodput, flow: down, min: 43.2}
  - {metric: goodput, flow: up, min: 16.4}
  - {metric: added_p99, flow: call-down, max: 3}
  - {metric: added_p99, flow: call-up, max: 3}
  - {metric: loss, max: 0}
