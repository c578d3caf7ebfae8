version: 1
description: A line of 25/20 Mbit/s without TCP, whose rate acnsd finds by pinging a hop of the provider's
duration: 20s
warmup: 5s
link: {rtt: 40ms, nat: true}
modem: {down: 25mbit, up: 20mbit, shaped: auto, provider: true}
bottleneck: {probe: auto}
udp:
  - {name: call, host: phone, size: 200, interval: 20ms}
cases:
  - {name: quic-down, link: {direction: download}, flows: [{name: bulk, count: 3, protocol: quic}]}
  - {name: quic-up, flows: [{name: bulk, count: 3, protocol: quic}]}
  - {name: vpn, link: {direction: download}, flows: [{name: bulk, count: 3, via: vxlan}], udp: [{name: call, size: 200, interval: 20ms, via: vxlan}]}
targets:
  - {case: [quic-down, vpn], metric: utilization, direction: download, min: 0.85}
  - {case: quic-up, metric: utilization, direction: upload, min: 0.85}
  - {metric: added_p95, flow: call, max: 40}
