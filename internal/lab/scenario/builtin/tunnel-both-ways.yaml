version: 1
description: A call goes up through a VXLAN tunnel that also holds transfers both ways, or a flood
duration: 15s
warmup: 5s
link: {rtt: 30ms, nat: true}
modem: {down: 50mbit, up: 10mbit}
flows:
  - &down {name: down, via: vxlan, variant: cubic, count: 2, direction: download}
  - &up {name: up, via: vxlan, variant: cubic, count: 2}
udp:
  - &call {name: call, via: vxlan, host: phone, size: 200, interval: 20ms}
cases:
  - {name: alone}
  - {name: shared, flows: [*down, *up, &other {name: other, variant: cubic, host: storage}]}
  - name: flood
    modem: {down: 20mbit, up: 4mbit}
    flows: [*other]
    udp: [*call, {name: flood, via: vxlan, host: phone, size: 1300, interval: 1733us}]
targets:
  - {metric: added_p95, flow: call, max: 20}
  - {metric: loss, flow: call, max: 0.005}
  - {case: shared, metric: goodput, flow: other, min: 3.2} # 70% of half the link
