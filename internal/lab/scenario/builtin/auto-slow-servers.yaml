version: 1
description: Slow servers have a line to themselves, whose rate acnsd finds, until a fast download begins
duration: 22s
warmup: 14s
link: {rtt: 40ms, direction: download, nat: true}
modem: {down: 60mbit, up: 20mbit, shaped: auto, provider: true}
far_server: {rate: 1500kbit, buffer: 1s}
udp:
  - {name: call, host: phone, size: 200, interval: 20ms}
cases:
  - name: far-queue
    bottleneck: &probe {probe: auto}
    flows: &far
      - &held {name: slow, count: 3, addresses: 3, via: far-server}
      - &quic {name: fast, protocol: quic, start: 12s}
  - name: paced
    bottleneck: *probe
    modem: {down: 50mbit}
    flows: &paced [{name: slow, count: 2, addresses: 2, rate: 300kbit, timestamps: false}, *quic]
  - name: throttled-video
    bottleneck: *probe
    flows: [{name: slow, count: 3, addresses: 3, via: far-server, stop: 10s}, *quic]
  - {name: far-queue-tcp, bottleneck: *probe, flows: [*held, &tcp {name: fast, start: 12s}]}
  - name: far-policer-tcp
    bottleneck: *probe
    far_server: {rate: 4mbit, buffer: 100ms, polices: true}
    flows: [{name: slow, count: 3, addresses: 3, via: far-server, variant: bbr}, *tcp]
  - name: video-call # which takes 12 s to its highest rate
    bottleneck: *probe
    duration: 28s
    warmup: 20s
    flows: [*held, {name: video, program: video-call, start: 5s}]
  - {name: far-queue-no-probe, flows: *far}
  - {name: paced-no-probe, modem: {down: 50mbit}, flows: *paced}
targets:
  - {case: [far-queue, throttled-video, far-queue-tcp, far-policer-tcp, far-queue-no-probe], metric: goodput, flow: fast, min: 45}
  - {case: [paced, paced-no-probe], metric: goodput, flow: fast, min: 38}
  - {case: video-call, metric: picture_rate, flow: video, min: 2.25}
  - {case: [far-queue, paced, throttled-video, far-queue-tcp, far-policer-tcp], metric: added_p95, flow: call, max: 40}
