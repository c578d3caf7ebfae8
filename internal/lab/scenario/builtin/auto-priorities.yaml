version: 1
description: DSCP 0, 26 and 46 share a steady link whose rate acnsd is not told
duration: 15s
warmup: 5s
link: {rtt: 40ms, nat: true}
modem: {down: 50mbit, up: 20mbit, buffer: 500ms, shaped: auto, provider: true}
bottleneck: {probe: auto}
flows: [{name: default}, {name: af31, dscp: 26}, {name: ef, dscp: 46}]
cases:
  - {name: down, link: {direction: download}}
  - {name: up}
targets: # within 20% of 0.13, 0.35 and 0.52
  - {metric: share, flow: default, min: 0.104, max: 0.156}
  - {metric: share, flow: af31, min: 0.28, max: 0.42}
  - {metric: share, flow: ef, min: 0.416, max: 0.624}
