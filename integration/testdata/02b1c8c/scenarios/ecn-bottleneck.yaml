version: 1
description: ACNS beside CUBIC with ECN where the bottleneck is a plain ECN router beyond acnsd
duration: 25s
warmup: 5s
link: {beyond: ecn, mark_from: 20ms}
flows:
  - {name: acns, sender: acns}
  - {name: cubic, sender: kernel, ecn: true}
targets:
  - {metric: goodput, flow: acns, over: {flow: cubic}, max: 1.5}
