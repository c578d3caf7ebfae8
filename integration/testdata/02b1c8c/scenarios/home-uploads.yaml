version: 1
description: Four BBR uploads from a host without the agent, and a call, on a line of 50/20 Mbit/s
duration: 13s
link: {rtt: 30ms, nat: true, firewall: true}
modem: {down: 50mbit, up: 20mbit}
udp:
  - {name: call, host: phone, size: 200, interval: 20ms}
cases:
  - {name: bbr-4, flows: [{name: bulk, variant: bbr, count: 4}]}
targets:
  - {metric: utilization, min: 0.97}
  - {metric: own_median, max: 7}
  - {metric: resent, max: 0.001}
  - {metric: jain, min: 0.98}
  - {metric: invalid, max: 0}
  - {metric: added_p99, flow: call, max: 3}
  - {metric: loss, flow: call, max: 0}
