version: 1
description: A radio falls silent or wakes up slowly, or a line begins at twice its rate; the figures begin 2 s later
duration: 13s
warmup: 7s
link: {rtt: 40ms, direction: download, nat: true}
modem: {down: 40mbit, up: 10mbit, buffer: 1s, shaped: auto, provider: true}
bottleneck: {probe: auto}
udp:
  - {name: call, host: phone, size: 200, interval: 20ms}
cases:
  - name: silence
    modem:
      down: &silent {changes: [{at: 4s, rate: off}, {at: 5s, rate: 40mbit}]}
      up: &silent-up {changes: [{at: 4s, rate: off}, {at: 5s, rate: 10mbit}]}
    flows: [&radio {name: radio, count: 2, addresses: 2, rate: 300kbit}, {name: bulk, count: 3, start: 4600ms, every: 200ms}]
  - name: silence-up
    link: {direction: upload}
    modem: {down: *silent, up: *silent-up}
    flows: [*radio, {name: bulk, count: 3, start: 4600ms, every: 200ms}]
  - name: silence-quic
    modem: {down: *silent, up: *silent-up}
    flows: [*radio, {name: bulk, count: 3, protocol: quic, start: 4600ms, every: 200ms}]
  - name: wake-up
    modem: &asleep {up: {changes: [{at: 4700ms, rate: off}, {at: 5s, rate: 10mbit}]}}
    flows: [{name: before, stop: 2s}, {name: bulk, count: 3, start: 4700ms}]
  - name: wake-up-quic
    modem: *asleep
    flows: [{name: before, stop: 2s}, {name: bulk, count: 3, protocol: quic, start: 4700ms}]
  - name: boost # the first 10 MB take a second
    modem: {down: {rate: 80mbit, changes: [{at: 5s, rate: 40mbit}]}}
    flows: [{name: bulk, count: 3, start: 3800ms}]
targets:
  - {case: [silence, silence-quic, wake-up, wake-up-quic, boost], metric: modem_use, direction: download, min: 0.85}
  - {case: silence-up, metric: modem_use, direction: upload, min: 0.85}
  - {metric: added_p95, flow: call, max: 40}
