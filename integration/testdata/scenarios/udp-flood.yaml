version: 1
description: Unresponsive UDP is held to its share
duration: 7s
link: {rate: 6mbit, rtt: 20ms, buffer: 150kB}
flows: {name: acns}
udp:
  - {name: flood, rate: 7mbit}
  - {name: voice, size: 200, interval: 20ms}
targets:
  - {metric: share, flow: acns, min: 0.2}
  - {metric: delay_median, max: 60}
  - {metric: lost, flow: voice, max: 0}
