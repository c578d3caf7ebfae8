version: 1
description: 1, 4 or 32 flows of CUBIC or BBR, down or up, and a call, on a line of 50/20 Mbit/s
duration: 10s
link: {rtt: 30ms, nat: true}
modem: {down: 50mbit, up: 20mbit}
udp:
  - {name: call, host: phone, size: 200, interval: 20ms}
cases:
  - {name: down-cubic-1, link: {direction: download}, flows: [{name: bulk, variant: cubic, count: 1}]}
  - {name: down-cubic-4, link: {direction: download}, flows: [{name: bulk, variant: cubic, count: 4}]}
  - {name: down-cubic-32, link: {direction: download}, flows: [{name: bulk, variant: cubic, count: 32}]}
  - {name: down-bbr-1, link: {direction: download}, flows: [{name: bulk, variant: bbr, count: 1}]}
  - {name: down-bbr-4, link: {direction: download}, flows: [{name: bulk, variant: bbr, count: 4}]}
  - {name: down-bbr-32, link: {direction: download}, flows: [{name: bulk, variant: bbr, count: 32}]}
  - {name: up-cubic-1, link: {direction: upload}, flows: [{name: bulk, variant: cubic, count: 1}]}
  - {name: up-cubic-4, link: {direction: upload}, flows: [{name: bulk, variant: cubic, count: 4}]}
  - {name: up-cubic-32, link: {direction: upload}, flows: [{name: bulk, variant: cubic, count: 32}]}
  - {name: up-bbr-1, link: {direction: upload}, flows: [{name: bulk, variant: bbr, count: 1}]}
  - {name: up-bbr-4, link: {direction: upload}, flows: [{name: bulk, variant: bbr, count: 4}]}
  - {name: up-bbr-32, link: {direction: upload}, flows: [{name: bulk, variant: bbr, count: 32}]}
targets:
  - {metric: utilization, min: 0.97}
  - {metric: resent, max: 0.001}
