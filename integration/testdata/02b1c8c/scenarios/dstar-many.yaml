version: 1
description: 128 plain D* flows against 128 of BBR, with a one-BDP buffer
duration: 30s
warmup: 5s
queue: fifo
# The paper has 500 Mbit/s and 30 ms. This has as many packets in flight, at a rate that two cores carry.
link: {rate: 300mbit, rtt: 50ms, buffer: 1875kB}
cases:
  - {name: bbr, flows: [{name: bulk, variant: bbr, count: 128}]}
  - {name: dstar, flows: [{name: bulk, variant: dstar, sender: plain, count: 128}]}
targets:
  # If the machine cannot fill the link, the rest means nothing: lower the rate and lengthen the RTT alike.
  - {metric: utilization, min: 0.95}
  - {case: dstar, metric: jain, min: 0.99}
  - {case: dstar, metric: rtt, over: {case: bbr}, max: 1}
