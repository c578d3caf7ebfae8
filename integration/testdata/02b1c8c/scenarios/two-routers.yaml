version: 1
description: Path S through two acnsd routers, of which the second is the slower
link: {rate: 12mbit, second_rate: 10mbit}
cases:
  - {name: cubic, queue: fifo, duration: 10s, flows: [{name: bulk}]}
  - {name: one, duration: 12s, flows: [{name: bulk}]}
  - {name: four, duration: 12s, flows: [{name: bulk, count: 4}]}
  - name: dscp
    duration: 13s
    warmup: 5s
    flows: [{name: default}, {name: af31, dscp: 26}, {name: ef, dscp: 46}]
targets:
  - {case: [one, four], metric: goodput, over: {case: cubic}, min: 0.97}
  - {case: [one, four], metric: delay_median, max: 5}
  - {case: [one, four], metric: drops, max: 0}
  - {case: four, metric: jain, min: 0.98}
  - {case: dscp, metric: share, flow: default, min: 0.1105, max: 0.1495}
  - {case: dscp, metric: share, flow: af31, min: 0.2975, max: 0.4025}
  - {case: dscp, metric: share, flow: ef, min: 0.442, max: 0.598}
