version: 1
description: Plain CDG against Reno on path S with 1% random loss (the paper has 65% and 35% of the link)
duration: 25s
queue: fifo
link: {loss: 1%}
cases:
  - {name: reno, flows: [{name: bulk, variant: reno}]}
  - {name: cdg, flows: [{name: bulk, variant: cdg, sender: plain}]}
targets:
  - {case: cdg, metric: goodput, over: {case: reno}, min: 1.5}
  - {metric: utilization}
