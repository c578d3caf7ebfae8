version: 1
description: Each base variant under ACNS on path S
cases:
  - {name: baseline, queue: fifo, flows: [{name: bulk, variant: cubic}]}
  - {name: cubic, flows: [{name: bulk, variant: cubic}]}
  - {name: htcp, flows: [{name: bulk, variant: htcp}]}
  - {name: cdg, flows: [{name: bulk, variant: cdg}]}
  - {name: dstar, flows: [{name: bulk, variant: dstar}]}
targets:
  - {case: [cubic, htcp], metric: goodput, over: {case: baseline}, min: 0.97}
  - {case: [cdg, dstar], metric: goodput, over: {case: baseline}, min: 0.9}
  - {case: [cubic, htcp, cdg, dstar], metric: delay_median, max: 5}
  - {case: [cubic, htcp, cdg, dstar], metric: drops, max: 0}
