version: 1
description: One flow through a Wi-Fi hop with up to 20 ms of jitter each way, steered and not
duration: 13s
link: {rtt: 30ms, nat: true}
modem: {down: 50mbit, up: 20mbit}
flows:
  - {name: bulk, wifi: 20ms}
cases:
  - {name: down-unsteered, link: {direction: download}, router: {steer: false}}
  - {name: down, link: {direction: download}}
  - {name: up-unsteered, router: {steer: false}}
  - {name: up}
targets:
  - {case: down, metric: goodput, over: {case: down-unsteered}, min: 0.95}
  - {case: up, metric: goodput, over: {case: up-unsteered}, min: 0.95}
