version: 1
description: Three BBR downloads begin while 2,300 thin flows come from outside, on a line whose rate acnsd is not told
duration: 23s
warmup: 13s
link: {rtt: 30ms, direction: download, nat: true, firewall: true}
modem: {down: 50mbit, up: 20mbit, shaped: auto}
flows:
  - {name: stream, host: tv, rate: 4mbit}
  - {name: bulk, variant: bbr, count: 3, start: 7s}
udp:
  # By 5 s each flow has sent enough to ask for a record, and acnsd has 2,048.
  - {name: crowd, size: 500, interval: 500us, scan: 2300, stop: 11s}
targets:
  - {metric: unfollowed, min: 1}
  - {metric: goodput, flow: bulk, min: 37}
  - {metric: resent, flow: bulk, max: 0.002}
  - {metric: goodput, flow: stream, min: 3.8}
