version: 1
description: A page of 20 objects of 100 kB on new BBR connections, on an idle line of 50/20 Mbit/s, bare and with acnsd
duration: 15s
warmup: 1s
link: {rtt: 30ms, direction: download, nat: true}
modem: {down: 50mbit, up: 20mbit}
flows:
  - {name: page, program: page, objects: 20, size: 100kB, pause: 1s, variant: bbr}
cases:
  - {name: bare, queue: fifo}
  - {name: acns}
targets:
  - {case: acns, metric: load_time, flow: page, over: {case: bare}, max: 1.1}
