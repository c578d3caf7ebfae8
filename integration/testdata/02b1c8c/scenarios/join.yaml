version: 1
description: A flow joins three others on path S
duration: 14s
flows:
  - {name: old, count: 3}
  - {name: new, start: 6s}
targets:
  - {metric: converge, flow: new, from: 6s, level: 0.2, max: 2}
  - {metric: delay_max, from: 6s, max: 30}
  - {metric: converge, flow: new, from: 7250ms, level: 0.2, max: 1} # once its boost for youth is over
