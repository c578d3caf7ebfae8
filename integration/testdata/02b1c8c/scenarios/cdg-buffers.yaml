version: 1
description: Plain CDG with buffers of 84 to 831 packets, and its background preset beside CUBIC
queue: fifo
flows:
  - {name: bulk, variant: cdg, sender: plain}
cases:
  - {name: 84-packets, link: {buffer: 127176B}}
  - {name: 333-packets, link: {buffer: 504162B}}
  - {name: 831-packets, link: {buffer: 1258134B}}
  - name: background
    duration: 20s
    warmup: 8s
    flows: &beside-cubic
      - {name: background, variant: cdg, sender: plain, agent: {cdg: {preset: background}}}
      - {name: cubic, start: 4s}
  - {name: background-shallow, duration: 20s, warmup: 8s, link: {buffer: 15kB}, flows: *beside-cubic}
  - {name: background-policer, duration: 20s, warmup: 8s, link: {beyond: policer, buffer: 126kB}, flows: *beside-cubic}
targets:
  - {case: [84-packets, 333-packets, 831-packets], metric: delay_median, max: 20}
  # To yield is to take at most half of an equal share.
  - {case: [background, background-shallow, background-policer], metric: share, flow: background, max: 0.25}
