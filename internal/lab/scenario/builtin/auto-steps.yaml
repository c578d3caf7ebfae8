version: 1
description: An upload of 20, 5, 12, 4 and 16 Mbit/s for 6 s each, whose rate acnsd is not told
duration: 30s
link: {rtt: 40ms, nat: true}
modem:
  down: 50mbit
  up:
    rate: 20mbit
    changes: [{at: 6s, rate: 5mbit}, {at: 12s, rate: 12mbit}, {at: 18s, rate: 4mbit}, {at: 24s, rate: 16mbit}]
  buffer: 500ms
  shaped: auto
  provider: true
bottleneck: {probe: auto}
udp:
  - {name: call, host: phone, size: 200, interval: 20ms}
cases:
  - {name: cubic, flows: [{name: bulk, count: 3}]}
  - {name: bbr, flows: [{name: bulk, count: 3, variant: bbr}]}
  - {name: agents, flows: [{name: bulk, count: 3, sender: acns}]}
  - {name: no-timestamps, flows: [{name: bulk, count: 3, timestamps: false}]}
  - {name: both-ways, flows: [{name: bulk, count: 3}, {name: down, count: 3, direction: download}]}
  - {name: quic, flows: [{name: bulk, count: 3, protocol: quic}]}
targets:
  - {case: [cubic, bbr], metric: utilization, direction: upload, min: 0.88}
  - {case: [cubic, bbr], metric: added_p95, flow: call, max: 20}
  - {case: [agents, no-timestamps, both-ways], metric: utilization, direction: upload, min: 0.85}
  - {case: [agents, no-timestamps, both-ways], metric: added_p95, flow: call, max: 30}
  - {case: quic, metric: utilization, direction: upload, min: 0.77}
  - {case: quic, metric: added_p95, flow: call, max: 80}
