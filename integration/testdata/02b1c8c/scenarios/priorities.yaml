version: 1
description: DSCP 0, 26 and 46 share path S by their stakes
warmup: 5s
flows:
  - {name: default, dscp: 0}
  - {name: af31, dscp: 26}
  - {name: ef, dscp: 46}
targets: # within 15% of 0.13, 0.35 and 0.52
  - {metric: share, flow: default, min: 0.1105, max: 0.1495}
  - {metric: share, flow: af31, min: 0.2975, max: 0.4025}
  - {metric: share, flow: ef, min: 0.442, max: 0.598}
