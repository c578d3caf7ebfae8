version: 1
description: Three transfers fill a line whose rate acnsd finds, beside a stream with a server ahead of the modem
duration: 15s
link: {rtt: 40ms, nat: true}
modem: {down: 50mbit, up: 10mbit, shaped: auto, provider: true}
bottleneck: {probe: auto}
flows:
  - {name: bulk, count: 3}
  - &near {name: near, via: near-server, rate: 500kbit}
udp:
  - {name: call, host: phone, size: 200, interval: 20ms}
cases:
  - {name: up}
  - {name: down, link: {direction: download}}
  - {name: quic-up, flows: [{name: bulk, count: 3, protocol: quic}, *near]}
targets:
  - {case: [up, quic-up], metric: modem_use, direction: upload, min: 0.85}
  - {case: down, metric: modem_use, direction: download, min: 0.85}
  - {metric: added_p95, flow: call, max: 25}
