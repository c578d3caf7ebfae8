version: 1
description: The ACNS paper's run (tables 4 to 6), on an assumed link of 3 Mbit/s, 300 ms and a one-BDP buffer
duration: 118s
warmup: 45s # all six flows run from 40.1 s
link: {rate: 3mbit, rtt: 300ms, buffer: 112500B}
flows:
  - {name: default, dscp: 0, start: 100ms, host: n0}
  - {name: af31, dscp: 26, start: 15100ms, host: n0}
  - {name: ef, dscp: 46, start: 30100ms, host: n1}
udp:
  - {rate: 500kbit, size: 1000, start: 100ms}
  - {rate: 600kbit, size: 1000, start: 20100ms}
  - {rate: 500kbit, size: 1000, start: 40100ms}
cases:
  - {name: cubic, queue: fifo}
  - {name: paper, law: paper}
  - {name: share, law: share}
targets:
  - {case: [paper, share], metric: goodput, flow: af31, over: {flow: default}, min: 1}
  - {case: [paper, share], metric: goodput, flow: ef, over: {flow: af31}, min: 1}
  - {case: [paper, share], metric: rtt, over: {case: cubic}, max: 1}
  # The paper counts the TCP flows' losses.
  - {case: [paper, share], metric: retransmits, over: {case: cubic}, max: 0.05}
  - {case: [paper, share], metric: goodput, over: {case: cubic}}
