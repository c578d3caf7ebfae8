version: 1
description: One flow on path S under the paper's law
law: paper
flows:
  - {name: bulk}
targets:
  - {metric: drops, max: 0}
  # The buffer holds 101 ms, and the law rests at a fifth of it.
  - {metric: delay_median, min: 15, max: 25}
