version: 1
description: A line of 40 Mbit/s that drops instead of queueing, or that loses packets at random, whose rate acnsd finds
duration: 20s
warmup: 5s
link: {rtt: 40ms, direction: download, nat: true}
modem: {down: 40mbit, up: 20mbit, shaped: auto, provider: true}
bottleneck: {probe: auto}
flows:
  - {name: bulk, count: 4, variant: bbr}
udp:
  - {name: call, host: phone, size: 200, interval: 20ms}
cases:
  - {name: bbr, modem: {down: {bucket: 64kB}}}
  - {name: cubic, modem: {down: {bucket: 64kB}}, flows: [{name: bulk, count: 4}]}
  - {name: large-bucket, modem: {down: {bucket: 1MB}}}
  - {name: few-packets, modem: {down: {buffer: 12kB}}}
  - {name: upload, link: {direction: upload}, modem: {down: 100mbit, up: {rate: 40mbit, bucket: 64kB}}}
  - {name: random-loss, link: {loss: 2%}}
targets:
  - {case: [bbr, cubic, large-bucket, few-packets, random-loss], metric: modem_use, direction: download, min: 0.88}
  - {case: upload, metric: modem_use, direction: upload, min: 0.88}
  - {case: [bbr, cubic, large-bucket, few-packets, upload], metric: resent, max: 0.01}
