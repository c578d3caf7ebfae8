version: 1
description: One host is sent 30 Mbit/s of UDP on a line of 50/20 Mbit/s, so that downloads must share what it leaves of the modem
duration: 15s
warmup: 5s
link: {rtt: 30ms, direction: download, nat: true}
modem: {down: 50mbit, up: 20mbit}
udp:
  - {name: flood, host: flooded, rate: 30mbit}
  - {name: call, host: phone, size: 200, interval: 20ms}
cases:
  - {name: quic, flows: [{name: bulk, count: 3}, {name: other, protocol: quic}]}
  - {name: agents, flows: [{name: bulk, count: 3}, {name: other, sender: acns}]}
targets:
  - {metric: goodput, flow: bulk, min: 8.4}
  - {metric: goodput, flow: other, min: 2.8}
  - {metric: added_p95, flow: call, max: 20}
