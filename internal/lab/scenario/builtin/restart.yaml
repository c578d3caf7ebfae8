version: 1
description: acnsd is stopped and started under four BBR downloads, on a line of 50/20 Mbit/s
duration: 16s
warmup: 7s
restart: 4s
link: {rtt: 30ms, direction: download, nat: true, firewall: true}
modem: {down: 50mbit, up: 20mbit}
flows:
  - {name: bulk, variant: bbr, count: 4}
targets:
  - {metric: utilization, min: 0.95}
  - {metric: own_median, max: 5}
  - {metric: resent, max: 0.002}
  - {metric: invalid, max: 0}
