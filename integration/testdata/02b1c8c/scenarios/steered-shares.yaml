version: 1
description: Downloads share a line by their stakes, whatever their RTT and whether or not they have ACNS
duration: 13s
warmup: 4s
link: {rtt: 30ms, direction: download, nat: true}
modem: {down: 50mbit, up: 20mbit}
cases:
  - {name: dscp, flows: [{name: default}, {name: af31, dscp: 26}, {name: ef, dscp: 46}]}
  - {name: rtts, flows: [{name: near, rtt: 10ms}, {name: far, rtt: 100ms}]}
  - {name: senders, flows: [{name: acns, sender: acns}, {name: cubic}, {name: bbr, variant: bbr}]}
targets: # within 15% of the stakes
  - {case: dscp, metric: share, flow: default, min: 0.1105, max: 0.1495}
  - {case: dscp, metric: share, flow: af31, min: 0.2975, max: 0.4025}
  - {case: dscp, metric: share, flow: ef, min: 0.442, max: 0.598}
  - {case: rtts, metric: share, flow: near, min: 0.425, max: 0.575}
  - {case: senders, metric: share, flow: acns, min: 0.2833, max: 0.3833}
  - {case: senders, metric: share, flow: cubic, min: 0.2833, max: 0.3833}
  - {case: senders, metric: share, flow: bbr, min: 0.2833, max: 0.3833}
