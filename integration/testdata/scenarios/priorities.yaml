version: 1
description: Downloads through NAT share by their DSCPs, as 0.13, 0.35 and 0.52
duration: 8s
link: {rate: 6mbit, rtt: 20ms, buffer: 150kB, direction: download, shaper: ifb, nat: true}
warmup: 4s
flows: [{name: default}, {name: af31, dscp: 26}, {name: ef, dscp: 46}]
targets:
  - {metric: delay_median, max: 25}
  - {metric: share, flow: default, min: 0.06, max: 0.22}
  - {metric: share, flow: af31, min: 0.25, max: 0.43}
  - {metric: share, flow: ef, min: 0.43, max: 0.65}
