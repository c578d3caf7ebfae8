version: 1
description: Three BBR downloads over a round trip of 600 ms, on a line of 40/5 Mbit/s
duration: 35s
warmup: 15s
link: {rtt: 600ms, direction: download, nat: true}
modem: {down: 40mbit, up: 5mbit}
flows:
  - {name: bulk, variant: bbr, count: 3}
targets:
  - {metric: modem_use, direction: download, min: 0.88}
