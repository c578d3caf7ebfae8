version: 1
description: Fetches of 10 kB to 5 MB beside four old downloads; "acnslab compare" sets them against CAKE
duration: 18s
link: {rtt: 30ms, direction: download, nat: true}
modem: {down: 50mbit, up: 20mbit}
flows:
  - {name: bulk, count: 4}
  - {name: 10kB, size: 10kB, count: 3, start: 3s, every: 400ms}
  - {name: 100kB, size: 100kB, count: 3, start: 4500ms, every: 600ms}
  - {name: 1MB, size: 1MB, count: 3, start: 6500ms, every: 1500ms}
  - {name: 5MB, size: 5MB, start: 11500ms}
targets:
  - {metric: unfinished, max: 0}
  - {metric: utilization, min: 0.95}
