version: 1
description: One flow fills the link with little delay and no loss
duration: 6s
link: {rate: 6mbit, rtt: 20ms, buffer: 150kB}
flows: {name: bulk}
targets:
  - {metric: utilization, min: 0.6}
  - {metric: delay_median, max: 20}
  - {metric: drops, max: 0}
