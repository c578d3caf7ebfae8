version: 1
description: The programs of household on a line whose rate acnsd finds, beside a fixed rate and a bare line
duration: 35s
warmup: 15s # the call takes 12 s to its highest rate
link: {rtt: 30ms, direction: download, nat: true}
modem: {down: 50mbit, up: 10mbit}
flows:
  - {name: video-up, program: video-call, host: laptop, direction: upload}
  - {name: video-down, program: video-call, host: laptop}
  - {name: player, program: player, host: tv}
  - {name: pages, program: page, host: tablet, objects: 20, size: [10kB, 30kB, 60kB, 100kB], pause: 1500ms}
  - {name: download, protocol: quic, host: desktop}
  - {name: backup, host: storage, direction: upload}
udp:
  - {name: game-up, host: console, size: 100, interval: 16667us, direction: upload}
  - {name: game-down, host: console, size: 300, interval: 16667us}
cases:
  - {name: fixed}
  - {name: auto, modem: &auto {shaped: auto, provider: true}, bottleneck: &probe {probe: auto}}
  - {name: fixed-later, duration: 60s, warmup: 40s}
  - {name: auto-later, duration: 60s, warmup: 40s, modem: *auto, bottleneck: *probe}
  # --set modem.down.trace=FILE replays a recording instead; pick these two with --case.
  - name: cellular
    modem: {down: &cellular {generate: cellular, rate: 5mbit, average: 500ms}, up: 6mbit, buffer: 500ms, shaped: auto, provider: true}
    bottleneck: *probe
  - {name: cellular-bare, queue: fifo, modem: {down: *cellular, up: 6mbit, buffer: 500ms}}
targets: # to be set against each other
  - {metric: picture_rate, flow: video-up}
  - {metric: picture_rate, flow: video-down}
  - {metric: loss, flow: video-up}
  - {metric: loss, flow: video-down}
  - {metric: frozen, flow: video-up}
  - {metric: frozen, flow: video-down}
  - {metric: picture_rate, flow: player}
  - {metric: frozen, flow: player}
  - {metric: added_p99, flow: game-up}
  - {metric: added_p99, flow: game-down}
  - {metric: loss, flow: game-down}
  - {metric: load_time, flow: pages}
  - {metric: goodput, flow: download}
  - {metric: goodput, flow: backup}
