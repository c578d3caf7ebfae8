version: 1
description: Clients fetch 1 MB again and again on new connections, beside a call, on a line of 15/10 Mbit/s
duration: 20s
link: {rtt: 20ms, direction: download, nat: true}
modem: {down: 15mbit, up: 10mbit, shaped: 85%}
udp:
  - {name: call, host: phone, size: 200, interval: 20ms}
cases:
  - {name: clients-20, flows: [{name: fetch, size: 1MB, repeat: true, count: 20}]}
  - {name: clients-150, flows: [{name: fetch, size: 1MB, repeat: true, count: 150}]}
targets:
  - {metric: goodput, flow: fetch, min: 11.3}
  - {case: clients-20, metric: added_p95, flow: call, max: 20}
  - {case: clients-20, metric: loss, flow: call, max: 0}
  - {case: clients-150, metric: added_p95, flow: call, max: 10}
  - {case: clients-150, metric: loss, flow: call, max: 0.005}
