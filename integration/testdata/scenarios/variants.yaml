version: 1
description: The four variants share an HTB class that acnsd only watches
duration: 7s
link: {rate: 6mbit, rtt: 20ms, buffer: 150kB, shaper: htb}
flows:
  - {name: cubic, variant: cubic}
  - {name: htcp, variant: htcp}
  - {name: cdg, variant: cdg}
  - {name: dstar, variant: dstar}
targets:
  - {metric: utilization, min: 0.6}
  - {metric: delay_median, max: 25}
  - {metric: jain, min: 0.7}
