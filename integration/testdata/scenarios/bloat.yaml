version: 1
description: Without ACNS the same link is full and slow, so the other targets can fail
duration: 6s
link: {rate: 6mbit, rtt: 20ms, buffer: 150kB}
queue: fifo
flows: {variant: reno, count: 2}
targets:
  - {metric: utilization, min: 0.6, max: 1.2}
  - {metric: delay_median, min: 80, max: 205} # the buffer holds 200 ms
  - {metric: probe_median, min: 80, max: 205}
  - {metric: drops, min: 1}
