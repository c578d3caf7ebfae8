version: 1
description: The capacity falls to a quarter, or to nothing, and returns; or the link lies idle for a while
duration: 17s
link: {rtt: 40ms, direction: download, nat: true}
modem: {down: 40mbit, up: 20mbit, buffer: 500ms, shaped: auto, provider: true}
bottleneck: {probe: auto}
flows:
  - {name: bulk, count: 3}
udp:
  - {name: call, host: phone, size: 200, interval: 20ms}
cases:
  - name: down
    modem: {down: {changes: [{at: 6s, rate: 10mbit}, {at: 12s, rate: 40mbit}]}}
  - name: up
    link: {direction: upload}
    modem: {up: {changes: [{at: 6s, rate: 5mbit}, {at: 12s, rate: 20mbit}]}}
  - name: outage
    modem:
      down: {changes: [{at: 6s, rate: off}, {at: 8s, rate: 40mbit}]}
      up: {changes: [{at: 6s, rate: off}, {at: 8s, rate: 20mbit}]}
  - name: idle
    flows: [{name: before, count: 3, stop: 4s}, {name: after, count: 3, start: 12s}]
targets:
  - {case: [down, up], metric: drain, from: 6s, level: 30, max: 1.5}
  - {case: [down, up, idle], metric: refill, from: 12s, level: 0.9, max: 1}
  - {case: outage, metric: refill, from: 8s, level: 0.9, max: 3}
