version: 1
description: A game's video comes in bursts of 90 packets, 60 a second, alone and at EF beside a download
duration: 10s
link: {rtt: 20ms, direction: download, nat: true}
modem: {down: 105mbit, up: 20mbit}
cases:
  - name: alone
    udp: [{name: game, host: console, size: 1392, burst: 90, interval: 16667us}]
  - name: beside-download
    flows: [{name: bulk}]
    udp: [{name: game, host: console, size: 1392, burst: 90, interval: 16667us, dscp: EF}]
targets:
  - {metric: loss, flow: game, max: 0}
