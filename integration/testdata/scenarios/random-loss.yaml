# Now and then a connection meets a burst of losses, and
# backs off as CUBIC does. With two, the other then fills the link.
version: 1
description: Random loss does not empty the link, of which CUBIC would fill under half
duration: 8s
link: {rate: 10mbit, rtt: 20ms, buffer: 150kB, loss: 1%}
flows: {name: bulk, count: 2, rtt: 80ms}
targets:
  - {metric: utilization, min: 0.6}
  - {metric: retransmits, min: 10}
