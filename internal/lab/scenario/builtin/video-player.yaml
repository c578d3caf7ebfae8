version: 1
description: An adaptive video player beside two downloads, on a line of 25/5 Mbit/s
duration: 40s
warmup: 10s
link: {rtt: 30ms, direction: download, nat: true}
modem: {down: 25mbit, up: 5mbit}
flows:
  - {name: bulk, count: 2}
  - {name: player, program: player, host: tv, start: 2s}
targets:
  - {metric: picture_rate, flow: player, min: 5.5}
  - {metric: frozen, flow: player, max: 0}
