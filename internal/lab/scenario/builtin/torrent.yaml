version: 1
description: libtorrent seeds to 24 peers over uTP, or fetches from them, beside a call
duration: 25s
warmup: 10s
link: {rtt: 30ms, nat: true}
modem: {down: 100mbit, up: 10mbit}
flows:
  - {name: torrent, program: torrent, peers: 24}
udp:
  - {name: call, host: phone, size: 200, interval: 20ms}
cases:
  - {name: seed}
  - {name: seed-auto, modem: {shaped: auto, provider: true}, bottleneck: {probe: auto}}
  - {name: fetch, link: {direction: download}, modem: {down: 30mbit}}
targets:
  - {case: [seed, seed-auto], metric: goodput, flow: torrent, min: 8}
  - {case: fetch, metric: goodput, flow: torrent, min: 24}
  - {metric: added_p95, flow: call, max: 10}
