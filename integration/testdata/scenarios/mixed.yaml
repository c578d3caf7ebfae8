version: 1
description: ACNS holds its own beside CUBIC with and without ECN
duration: 8s
link: {rate: 6mbit, rtt: 20ms, buffer: 150kB}
flows:
  - {name: acns}
  - {name: plain, sender: kernel}
  - {name: ecn, sender: kernel, ecn: true}
targets:
  - {metric: delay_median, max: 35}
  - {metric: goodput, flow: acns, over: {flow: plain}, min: 0.4, max: 2.5}
  - {metric: goodput, flow: acns, over: {flow: ecn}, min: 0.4, max: 2.5}
