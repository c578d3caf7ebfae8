version: 1
description: 32 downloads while acnsd or the path stalls for a part of the time, on a line of 50/20 Mbit/s
duration: 16s
warmup: 6s
link: {rtt: 30ms, direction: download, nat: true}
modem: {down: 50mbit, up: 20mbit}
flows:
  - {name: bulk, count: 32}
cases:
  - {name: router-5, pauses: {every: 200ms, for: 10ms}}
  - {name: router-20, pauses: {every: 300ms, for: 60ms}}
  - {name: path-5, modem: {down: {outages: {every: 200ms, for: 10ms}}}}
  - {name: path-13, modem: {down: {outages: {every: 300ms, for: 40ms}}}}
targets:
  - {metric: delay_median, max: 10}
  - {metric: utilization}
