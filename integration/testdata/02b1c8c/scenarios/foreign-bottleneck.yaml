version: 1
description: ACNS beside CUBIC where the bottleneck is a plain FIFO or a policer beyond acnsd
duration: 30s
warmup: 5s
flows:
  - {name: acns, sender: acns}
  - {name: cubic, sender: kernel}
cases:
  - {name: deep-fifo, link: {beyond: fifo, buffer: 126kB}}
  - {name: shallow-fifo, link: {beyond: fifo, buffer: 15kB}}
  - {name: deep-policer, link: {beyond: policer, buffer: 126kB}}
  - {name: shallow-policer, link: {beyond: policer, buffer: 15kB}}
targets:
  - {metric: goodput, flow: acns, over: {flow: cubic}, min: 0.5, max: 1.5}
