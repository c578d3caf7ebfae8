version: 1
description: Transfers of 100 kB to 1 MB beside four old bulk flows on path S, against CUBIC without ACNS
duration: 36s
flows:
  - {name: bulk, count: 4}
  - {name: short, size: [1MB, 100kB, 500kB, 250kB], count: 8, start: 5s, every: 3500ms}
cases:
  - {name: cubic, queue: fifo}
  - {name: acns}
targets:
  - {case: cubic, metric: completion, over: {case: acns}, min: 3}
  - {case: acns, metric: unfinished, max: 0}
