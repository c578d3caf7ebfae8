version: 1
description: Random loss does not empty the link, of which CUBIC would fill a third
duration: 7s
link: {rate: 6mbit, rtt: 20ms, buffer: 150kB, loss: 2%}
flows: {name: bulk, rtt: 40ms}
targets:
  - {metric: utilization, min: 0.55}
  - {metric: retransmits, min: 10}
