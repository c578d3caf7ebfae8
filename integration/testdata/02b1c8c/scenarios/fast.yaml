version: 1
description: One and four flows on path F
duration: 12s
link: {rate: 100mbit, rtt: 20ms, buffer: 1250kB}
cases:
  - {name: one, flows: [{name: bulk}]}
  - {name: four, flows: [{name: bulk, count: 4}]}
targets:
  - {metric: utilization, min: 0.97}
  - {metric: delay_median, max: 1.5}
  - {metric: delay_p99, max: 4}
  - {metric: drops, max: 0}
