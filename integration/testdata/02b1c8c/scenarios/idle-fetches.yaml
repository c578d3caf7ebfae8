version: 1
description: Fetches of 10 kB to 5 MB on an idle line, steered and not
duration: 14s
warmup: 0s
link: {rtt: 30ms, direction: download, nat: true}
modem: {down: 50mbit, up: 20mbit}
flows:
  - {name: 10kB, size: 10kB, count: 3, start: 500ms, every: 400ms}
  - {name: 100kB, size: 100kB, count: 3, start: 2s, every: 600ms}
  - {name: 1MB, size: 1MB, count: 3, start: 4s, every: 1s}
  - {name: 5MB, size: 5MB, count: 2, start: 7s, every: 2s}
cases:
  - {name: unsteered, router: {steer: false}}
  - {name: steered}
targets:
  - {case: steered, metric: completion, flow: 10kB, over: {case: unsteered}, max: 1.1}
  - {case: steered, metric: completion, flow: 100kB, over: {case: unsteered}, max: 1.1}
  - {case: steered, metric: completion, flow: 1MB, over: {case: unsteered}, max: 1.1}
  - {case: steered, metric: completion, flow: 5MB, over: {case: unsteered}, max: 1.1}
  - {metric: unfinished, max: 0}
