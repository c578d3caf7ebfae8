version: 1
description: A download joins three others, none with the agent
duration: 10s
link: {rtt: 30ms, direction: download, nat: true}
modem: {down: 50mbit, up: 20mbit}
flows:
  - {name: old, count: 3}
  - {name: new, start: 5s}
targets:
  # A flow's boost for youth is over after 1.25 s.
  - {metric: converge, flow: new, from: 6250ms, level: 0.2, max: 0.5}
  - {metric: delay_max, from: 5s, max: 10}
