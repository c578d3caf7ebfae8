version: 1
description: One BBR connection echoes all that it gets, on a line of 20/20 Mbit/s
duration: 15s
warmup: 5s
link: {rtt: 30ms, nat: true}
modem: {down: 20mbit, up: 20mbit}
flows:
  - {name: echo, program: echo, variant: bbr}
cases:
  - {name: acns}
  - {name: fraglist, link: {fraglist: true}}
targets:
  - {metric: own_median, max: 12}
  - {metric: resent, max: 0.001}
  - {metric: utilization}
