version: 1
description: Four downloads, a small fetch and small datagrams on a line of 300/64 kbit/s
duration: 25s
link: {rtt: 60ms, direction: download, nat: true}
modem: {down: 300kbit, up: 64kbit}
flows:
  - {name: bulk, count: 4}
  - {name: fetch, host: laptop, size: 50kB, start: 8s}
udp:
  - {name: call, host: phone, size: 60, interval: 200ms}
targets:
  - {metric: completion, flow: fetch, max: 6000}
  - {metric: added_median, flow: call, max: 100}
