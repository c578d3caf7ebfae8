version: 1
description: Four BBR downloads to hosts without TCP timestamps or window scaling, over IPv6, and without offloads
duration: 10s
link: {rtt: 30ms, direction: download, nat: true, firewall: true}
modem: {down: 50mbit, up: 20mbit}
flows:
  - {name: bulk, variant: bbr, count: 4}
cases:
  - {name: no-timestamps, flows: [{name: bulk, variant: bbr, count: 4, timestamps: false}]}
  - {name: no-scaling, flows: [{name: bulk, variant: bbr, count: 4, window_scaling: false}]}
  - {name: ipv6, link: {ipv6: true}}
  - {name: no-offloads, link: {offloads: false}}
targets:
  - {metric: utilization, min: 0.97}
  - {metric: own_median, max: 5}
  - {metric: resent, max: 0.001}
  - {metric: jain, min: 0.98}
  - {metric: invalid, max: 0}
