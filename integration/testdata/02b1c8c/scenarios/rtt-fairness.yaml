version: 1
description: Flows with RTTs of 10 and 100 ms together at 10 Mbit/s
duration: 18s
warmup: 5s
flows:
  - {name: near, rtt: 10ms}
  - {name: far, rtt: 100ms}
targets:
  - {metric: goodput, flow: near, over: {flow: far}, min: 0.833, max: 1.2}
