version: 1
description: Plain core H-TCP against Reno at 80 ms with a one-BDP buffer (the paper has cycles of 2.5 and 10 s, delays of 21 and 50 ms)
queue: fifo
link: {rate: 10mbit, rtt: 80ms, buffer: 100kB}
cases:
  - {name: reno, duration: 32s, flows: [{name: bulk, variant: reno}]}
  - name: htcp
    duration: 20s
    flows:
      - {name: bulk, variant: htcp, sender: plain, agent: {htcp: {rtt_scaling: false, adaptive_backoff: false}}}
targets: # within 30% of the paper
  - {case: htcp, metric: cycle, flow: bulk, min: 1.75, max: 3.25}
  - {case: reno, metric: cycle, flow: bulk, min: 7, max: 13}
  - {case: htcp, metric: delay_median, min: 14.7, max: 27.3}
  - {case: reno, metric: delay_median, min: 35, max: 65}
