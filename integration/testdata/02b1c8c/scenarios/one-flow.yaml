version: 1
description: One flow on path S, against CUBIC without ACNS
duration: 15s
link: {rate: 10mbit, rtt: 40ms, buffer: 126kB}
flows:
  - {name: bulk, variant: cubic}
cases:
  - {name: cubic, queue: fifo}
  - {name: acns, queue: acns}
targets:
  - {case: acns, metric: goodput, over: {case: cubic}, min: 0.97}
  - {case: acns, metric: utilization, min: 0.97}
  - {case: acns, metric: delay_median, max: 3}
  - {case: acns, metric: delay_p99, max: 8}
  - {case: acns, metric: drops, max: 0}
