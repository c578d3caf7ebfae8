version: 1
name: sample
description: A line with the keys that the built-in scenarios use least
duration: 2500ms
warmup: 1s
link: {rtt: 20ms, nat: true, firewall: true, direction: download, changes: [{at: 2s, rtt: 30ms}]}
far_server: {rate: 2mbit, buffer: 200ms}
modem:
  framing: docsis
  buffer: 200ms
  down: {trace: line.trace, average: 100ms, shaped: 5mbit}
  up: {rate: 4mbit, generate: cellular, seed: 3, bursts: 2ms, shaped: auto}
bottleneck: {link: docsis}
flows:
  - {name: bulk, host: desk, timestamps: false, window_scaling: false, wifi: 2ms}
  - {name: agent, sender: acns, direction: upload, agent: {trend: {history: 8}}}
  - {name: page, size: [10kB, 20kB], count: 2, every: 100ms, repeat: true}
  - {name: reader, read_for: 500ms, rest_for: 200ms, via: far-server}
  - {name: quic, protocol: quic, ecn: true, stop: 2s}
udp:
  - {name: call, size: 200, interval: 20ms, burst: 2, dscp: EF, host: phone, direction: upload}
targets:
  - {metric: added_p95, flow: call}
  - {metric: modem_use, direction: download}
  - {metric: invalid, max: 0}
