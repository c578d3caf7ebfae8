version: 1
description: Three flows of different priority on a bloated link, without and with ACNS
duration: 15s
warmup: 5s
link: {rate: 10mbit, rtt: 40ms, buffer: 126kB}
flows:
  - {name: default, dscp: 0}
  - {name: af31, dscp: 26}
  - {name: ef, dscp: 46}
cases:
  - {name: without, queue: fifo}
  - {name: with, queue: acns}
