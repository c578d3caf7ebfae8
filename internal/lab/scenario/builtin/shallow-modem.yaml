version: 1
description: One download through a modem of 40 Mbit/s that is a token bucket of 32 kB with a queue of three packets
duration: 15s
link: {rtt: 40ms, direction: download, nat: true}
modem: {down: {rate: 40mbit, bucket: 32kB, buffer: 4542B}, up: 20mbit}
flows:
  - {name: bulk}
targets:
  - {metric: modem_use, direction: download, min: 0.85}
  - {metric: resent, max: 0.01}
