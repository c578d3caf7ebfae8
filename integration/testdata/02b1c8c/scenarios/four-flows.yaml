version: 1
description: Four equal flows on path S, against CUBIC without ACNS
flows:
  - {name: bulk, count: 4}
cases:
  - {name: cubic, queue: fifo}
  - {name: acns}
targets:
  - {case: acns, metric: goodput, over: {case: cubic}, min: 0.97}
  - {case: acns, metric: utilization, min: 0.97}
  - {case: acns, metric: delay_median, max: 3}
  - {case: acns, metric: delay_p99, max: 8}
  - {case: acns, metric: drops, max: 0}
  - {case: acns, metric: jain, min: 0.98}
