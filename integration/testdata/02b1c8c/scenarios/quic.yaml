version: 1
description: QUIC downloads with and without ECN, and beside BBR, with a call, on a line of 30/20 Mbit/s
duration: 13s
link: {rtt: 30ms, direction: download, nat: true}
modem: {down: 30mbit, up: 20mbit}
udp:
  - {name: call, host: phone, size: 200, interval: 20ms}
cases:
  - {name: plain, flows: [{name: quic, protocol: quic, count: 4}]}
  - {name: ecn, flows: [{name: quic, protocol: quic, ecn: true, count: 4}]}
  - {name: beside-bbr, flows: [{name: quic, protocol: quic, count: 2}, {name: bbr, variant: bbr, count: 2}]}
targets:
  - {metric: added_p99, flow: call, max: 3}
  - {metric: utilization, min: 0.92}
  - {case: beside-bbr, metric: goodput, flow: quic, over: {flow: bbr}, min: 0.752, max: 1.33}
