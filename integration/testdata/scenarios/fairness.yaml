version: 1
description: Four flows of two RTTs share equally, over IPv6 and through two routers
duration: 7s
link: {rate: 6mbit, rtt: 20ms, buffer: 150kB, ipv6: true, second_rate: 8mbit}
flows:
  - {name: near, count: 2}
  - {name: far, count: 2, rtt: 60ms}
targets:
  - {metric: utilization, min: 0.6}
  - {metric: delay_median, max: 25}
  - {metric: jain, min: 0.9}
