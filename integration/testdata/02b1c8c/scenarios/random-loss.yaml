version: 1
description: Path S with 1% random loss, which the trend command excuses
duration: 20s
link: {loss: 1%}
flows:
  - {name: bulk}
cases:
  - {name: cubic, queue: fifo}
  - {name: bbr, queue: fifo, flows: [{name: bulk, variant: bbr}]}
  - {name: acns}
targets:
  - {case: acns, metric: goodput, min: 8.5}
