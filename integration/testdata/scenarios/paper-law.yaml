version: 1
description: The paper's law rests at a fifth of the buffer, which is 40 ms
duration: 7s
link: {rate: 6mbit, rtt: 20ms, buffer: 150kB}
law: paper
flows: {name: bulk}
targets:
  - {metric: utilization, min: 0.6}
  - {metric: delay_median, min: 20, max: 70}
  - {metric: late_drops, max: 0}
