version: 1
description: One host is sent 37 Mbit/s of UDP while another downloads, with the download shaped to 32 Mbit/s
duration: 13s
link: {rtt: 30ms, direction: download, nat: true}
modem:
  down: {rate: 80mbit, shaped: 32mbit}
  up: 20mbit
bottleneck: {share_by: source}
flows:
  - {name: bulk}
udp:
  - {name: flood, host: flooded, rate: 37mbit}
  - {name: call, host: phone, size: 200, interval: 20ms}
targets:
  - {metric: goodput, flow: bulk, min: 12}
  - {metric: own_median, max: 10}
  - {metric: added_median, flow: call, max: 10}
