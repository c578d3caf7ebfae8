version: 1
description: 128 plain D* flows against 128 of BBR, at 30 ms with a one-BDP buffer (the paper's link has 500 Mbit/s)
duration: 20s
warmup: 5s
queue: fifo
link: {rate: 300mbit, rtt: 30ms, buffer: 1125kB}
cases:
  - {name: bbr, flows: [{name: bulk, variant: bbr, count: 128}]}
  - {name: dstar, flows: [{name: bulk, variant: dstar, sender: plain, count: 128}]}
targets:
  # If the machine cannot fill the link, lower the rate: the rest then means nothing.
  - {metric: utilization, min: 0.95}
  - {case: dstar, metric: jain, min: 0.99}
  - {case: dstar, metric: rtt, over: {case: bbr}, max: 1}
