version: 1
description: DCTCP marked ECT(1) stands in for an L4S sender, beside CUBIC
duration: 15s
link: {rtt: 20ms, nat: true}
modem: {down: 50mbit, up: 20mbit}
flows:
  - {name: l4s, variant: dctcp, ect1: true}
  - {name: cubic}
targets:
  - {metric: goodput, flow: l4s, over: {flow: cubic}, min: 0.667, max: 1.5}
  - {metric: delay_median, flow: l4s, max: 3}
