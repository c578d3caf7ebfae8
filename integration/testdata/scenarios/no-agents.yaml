version: 1
description: Hosts without the agent get a short queue too, and voice is spared
duration: 7s
link: {rate: 6mbit, rtt: 20ms, buffer: 150kB}
flows: {name: cubic, sender: kernel, count: 3}
udp: {name: voice, size: 200, interval: 20ms}
targets:
  - {metric: utilization, min: 0.6}
  - {metric: delay_median, max: 35}
  - {metric: lost, flow: voice, max: 0}
