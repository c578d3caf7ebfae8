version: 1
description: ACNS beside CUBIC, CUBIC with ECN, and BBR, with a voice stream, on path S
duration: 20s
udp:
  - {name: voice, size: 200, interval: 20ms}
cases:
  - {name: cubic, flows: [{name: acns}, {name: other, sender: kernel}]}
  - {name: cubic-ecn, flows: [{name: acns}, {name: other, sender: kernel, ecn: true}]}
  - {name: bbr, flows: [{name: acns}, {name: other, variant: bbr}]}
targets:
  - {metric: goodput, flow: acns, over: {flow: other}, min: 0.667, max: 1.5}
  - {metric: delay_median, max: 10}
  - {metric: lost, flow: voice, max: 0}
