version: 1
description: Four plain CUBIC flows without ECN or any agent, and a voice stream, on path S
flows:
  - {name: cubic, sender: kernel, count: 4}
udp:
  - {name: voice, size: 200, interval: 20ms}
cases:
  - {name: fifo, queue: fifo}
  - {name: acnsd}
targets:
  - {case: acnsd, metric: goodput, flow: cubic, min: 8.8}
  - {case: acnsd, metric: delay_median, max: 10}
  - {case: acnsd, metric: lost, flow: voice, max: 0}
