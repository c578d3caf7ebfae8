version: 1
description: A VXLAN tunnel from the router holds eight uploads and a call, with one upload outside it
duration: 13s
link: {rtt: 30ms, nat: true}
modem: {down: 50mbit, up: 20mbit}
flows:
  - {name: inside, via: vxlan, count: 8}
  - {name: outside}
udp:
  - {name: call, via: vxlan, host: phone, size: 200, interval: 20ms}
targets:
  - {metric: loss, flow: call, max: 0.005}
  - {metric: added_p99, flow: call, max: 20}
