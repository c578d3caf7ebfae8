version: 1
description: The rate of path S halves and returns, under a shaper that acnsd only watches
duration: 16s
link:
  shaper: tbf
  changes:
    - {at: 5s, rate: 5mbit}
    - {at: 10s, rate: 10mbit}
cases:
  - {name: one, flows: [{name: bulk}]}
  - {name: four, flows: [{name: bulk, count: 4}]}
targets:
  # Path S's 3 ms, as bytes, take 6 ms at half the rate.
  - {metric: drain, from: 5s, level: 6, max: 1}
  - {metric: refill, from: 10s, level: 0.95, max: 2}
