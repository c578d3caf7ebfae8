version: 1
description: A VXLAN tunnel to the router holds eight BBR downloads and a call, on a line of 30/20 Mbit/s
duration: 15s
warmup: 5s
link: {rtt: 30ms, direction: download, nat: true}
modem: {down: 30mbit, up: 20mbit}
flows:
  - {name: inside, via: vxlan, variant: bbr, count: 8}
udp:
  - {name: call, via: vxlan, host: phone, size: 200, interval: 20ms}
targets:
  - {metric: goodput, flow: inside, min: 22}
  - {metric: resent, flow: inside}
  - {metric: added_p95, flow: call, max: 20}
  - {metric: loss, flow: call, max: 0.005}
