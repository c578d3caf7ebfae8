version: 1
description: Three flows of different priority and a call on a bloated link, without acnsd, with it alone, and with agents too
duration: 15s
warmup: 5s
link: {rate: 10mbit, rtt: 40ms, buffer: 126kB}
flows:
  - {name: default, dscp: 0}
  - {name: af31, dscp: 26}
  - {name: ef, dscp: 46}
udp:
  - {name: call, size: 200, interval: 20ms}
cases:
  - {name: without, queue: fifo}
  - name: alone
    flows:
      - {name: default, dscp: 0, sender: kernel}
      - {name: af31, dscp: 26, sender: kernel}
      - {name: ef, dscp: 46, sender: kernel}
  - {name: with, queue: acns}
