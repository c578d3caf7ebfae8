version: 1
description: A WebRTC video call of up to 2.5 Mbit/s beside 1, 3 or 8 transfers of CUBIC or BBR, up at 10 Mbit/s or down at 20
duration: 35s
warmup: 15s # the call takes 12 s to its highest rate
link: {rtt: 40ms, nat: true}
modem: {down: 50mbit, up: 10mbit}
flows:
  - &call {name: video, program: video-call, rate: 2.5mbit, host: laptop}
cases:
  - {name: up-cubic-1, flows: [*call, {name: bulk, variant: cubic, count: 1}]}
  - {name: up-cubic-3, flows: [*call, {name: bulk, variant: cubic, count: 3}]}
  - {name: up-cubic-8, flows: [*call, {name: bulk, variant: cubic, count: 8}]}
  - {name: up-bbr-1, flows: [*call, {name: bulk, variant: bbr, count: 1}]}
  - {name: up-bbr-3, flows: [*call, {name: bulk, variant: bbr, count: 3}]}
  - {name: up-bbr-8, flows: [*call, {name: bulk, variant: bbr, count: 8}]}
  - {name: down-cubic-1, link: {direction: download}, modem: {down: 20mbit}, flows: [*call, {name: bulk, variant: cubic, count: 1}]}
  - {name: down-cubic-3, link: {direction: download}, modem: {down: 20mbit}, flows: [*call, {name: bulk, variant: cubic, count: 3}]}
  - {name: down-cubic-8, link: {direction: download}, modem: {down: 20mbit}, flows: [*call, {name: bulk, variant: cubic, count: 8}]}
  - {name: down-bbr-1, link: {direction: download}, modem: {down: 20mbit}, flows: [*call, {name: bulk, variant: bbr, count: 1}]}
  - {name: down-bbr-3, link: {direction: download}, modem: {down: 20mbit}, flows: [*call, {name: bulk, variant: bbr, count: 3}]}
  - {name: down-bbr-8, link: {direction: download}, modem: {down: 20mbit}, flows: [*call, {name: bulk, variant: bbr, count: 8}]}
targets:
  # 70% of an equal share, or where that is more than the call wants, what it wants, less 4% for the encoder's scatter
  - {case: [up-cubic-1, up-bbr-1, down-cubic-1, down-bbr-1, down-cubic-3, down-bbr-3], metric: picture_rate, flow: video, min: 2.4}
  - {case: [up-cubic-3, up-bbr-3], metric: picture_rate, flow: video, min: 1.7}
  - {case: [up-cubic-8, up-bbr-8], metric: picture_rate, flow: video, min: 0.74}
  - {case: [down-cubic-8, down-bbr-8], metric: picture_rate, flow: video, min: 1.48}
  - {metric: loss, flow: video, max: 0.005}
  - {metric: frozen, flow: video, max: 0.5}
