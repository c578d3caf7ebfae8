version: 1
description: Path S on a TBF or an HTB class that acnsd only watches, on the LAN side, and with the first of two routers the slower
duration: 12s
flows:
  - {name: bulk, count: 2}
cases:
  - {name: tbf, link: {shaper: tbf}}
  - {name: htb, link: {shaper: htb}}
  - {name: lan-side, link: {direction: download}}
  - {name: first-of-two, link: {second_rate: 12mbit}}
targets:
  - {metric: utilization, min: 0.97}
  - {metric: delay_median, max: 5}
  - {metric: drops, max: 0}
