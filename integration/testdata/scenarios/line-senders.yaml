version: 1
description: Each kind of sender works through a bare modem, and sees the queue that it builds
duration: 4s
warmup: 2s
queue: fifo
link: {rtt: 20ms, direction: download, nat: true}
modem: {down: 4mbit, up: 2mbit, buffer: 100ms}
cases:
  - name: quic
    flows: [{name: down, protocol: quic}, {name: up, protocol: quic, ecn: true, direction: upload}, {name: page, protocol: quic, size: 10kB}]
  - name: tunnel
    flows: [{name: down, via: vxlan, count: 2, timestamps: false}, {name: up, via: vxlan, direction: upload, window_scaling: false}]
  - name: clients
    flows: {name: fetch, size: 50kB, repeat: true, count: 4}
targets:
  - {case: [quic, tunnel], metric: goodput, flow: down, min: 1.5, max: 4.6}
  - {case: [quic, tunnel], metric: goodput, flow: up, min: 0.7, max: 2.3}
  - {case: [quic, tunnel], metric: own_median, flow: down, min: 20, max: 300}
  - {case: quic, metric: delay_p99, flow: up, min: 20, max: 250}
  - {case: quic, metric: unfinished, max: 0}
  - {case: clients, metric: goodput, min: 1.5, max: 4.6} # far more than four fetches bring
  - {case: clients, metric: completion, min: 120, max: 2000}
