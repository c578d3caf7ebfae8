version: 1
description: A video call, a game, a video player, pages, a QUIC download and a backup share a line of 50/10 Mbit/s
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
targets: # "acnslab compare" sets the same figures against CAKE's
  - {metric: picture_rate, flow: video-up, min: 2.4}
  - {metric: picture_rate, flow: video-down, min: 2.4}
  - {metric: loss, flow: video-up, max: 0.005}
  - {metric: loss, flow: video-down, max: 0.005}
  - {metric: frozen, flow: video-up, max: 0.5}
  - {metric: frozen, flow: video-down, max: 0.5}
  - {metric: picture_rate, flow: player, min: 5.5}
  - {metric: frozen, flow: player, max: 0}
  - {metric: added_p99, flow: game-up, max: 10}
  - {metric: added_p99, flow: game-down, max: 10}
  - {metric: load_time, flow: pages}
  - {metric: goodput, flow: download}
  - {metric: goodput, flow: backup}
