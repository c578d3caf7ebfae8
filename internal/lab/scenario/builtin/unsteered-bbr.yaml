version: 1
description: One BBR sender inside a VXLAN tunnel, where no window can be lowered, beside four steered flows on a line of 50/20 Mbit/s
duration: 20s
warmup: 5s
link: {rtt: 30ms, nat: true}
modem: {down: 50mbit, up: 20mbit}
flows:
  - {name: steered, count: 4}
  - {name: hidden, via: vxlan, variant: bbr}
cases:
  - {name: up}
  - {name: down, link: {direction: download}}
targets:
  - {metric: share, flow: hidden, min: 0.16, max: 0.24}
  - {metric: resent, flow: hidden, max: 0.01}
  - {metric: delay_median, flow: steered, max: 5}
