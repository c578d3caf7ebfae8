version: 1
description: Four downloads whose ACKs fill the upload, four uploads and a call each way, on a line of 100/2 Mbit/s
duration: 13s
link: {rtt: 30ms, nat: true}
modem: {down: 100mbit, up: 2mbit}
flows:
  - {name: down, direction: download, count: 4}
  - {name: up, direction: upload, count: 4}
udp:
  - {name: call-down, direction: download, host: phone, size: 200, interval: 20ms}
  - {name: call-up, direction: upload, host: phone, size: 200, interval: 20ms}
targets:
  - {metric: goodput, flow: down, min: 82}
  - {metric: goodput, flow: up, min: 0.5}
  - {metric: added_p99, flow: call-down, max: 30}
  - {metric: added_p99, flow: call-up, max: 30}
