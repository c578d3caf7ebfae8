version: 1
description: Delay that is not the modem's queue, which must not drag down the rate that acnsd finds
duration: 15s
link: {rtt: 40ms, direction: download, nat: true}
modem: {down: 40mbit, up: 20mbit, buffer: 500ms, shaped: auto, provider: true}
bottleneck: {probe: auto}
flows:
  - {name: bulk, count: 3}
udp:
  - {name: call, host: phone, size: 200, interval: 20ms}
cases:
  - name: rtt-steps
    duration: 55s
    link: {changes: [{at: 15s, rtt: 60ms}, {at: 30s, rtt: 40ms}, {at: 45s, rtt: 20ms}]}
  - name: bursts
    modem: {down: {bursts: 10ms}, up: {bursts: 10ms}}
  - name: wifi
    flows: [{name: bulk, count: 3, wifi: 20ms}]
  - name: far-server
    far_server: {rate: 4mbit, buffer: 1s}
    flows: [{name: bulk, count: 3}, {name: held, via: far-server}]
targets:
  - {case: [rtt-steps, bursts, wifi], metric: utilization, min: 0.88}
  - {case: far-server, metric: utilization, min: 0.9}
