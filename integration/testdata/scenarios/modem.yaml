version: 1
description: A bare modem shows its rates, its buffer, its cells and its outages, each way
duration: 4s
warmup: 2s
queue: fifo
link: {rtt: 20ms, nat: true, firewall: true}
modem: {down: 4mbit, up: 1mbit, buffer: 200ms}
cases:
  - name: flood
    udp:
      - {name: flood, direction: download, rate: 12mbit}
      - {name: call, direction: upload, host: phone, size: 200, interval: 20ms}
  - name: cells # 28 bytes of IP and UDP, 32 of payload and 40 of overhead take three cells
    modem: {framing: pppoe-atm}
    udp: {name: flood, size: 32, rate: 2mbit, burst: 4}
  - name: outage
    modem: {up: {changes: [{at: 2s, rate: off}, {at: 3s, rate: 1mbit}]}}
    udp: {name: call, size: 200, interval: 20ms}
targets:
  - {case: flood, metric: modem_use, direction: download, min: 0.9, max: 1.03}
  - {case: flood, metric: modem_median, direction: download, min: 150, max: 200}
  - {case: flood, metric: added_median, flow: flood, min: 150, max: 260}
  - {case: flood, metric: loss, flow: flood, min: 0.05, max: 0.75}
  - {case: flood, metric: added_median, flow: call, max: 9} # less than the path's own 10 ms
  - {case: flood, metric: loss, flow: call, max: 0}
  - {case: flood, metric: invalid, max: 0}
  - {case: cells, metric: goodput, min: 0.17, max: 0.22} # 32 of 159 bytes
  - {case: outage, metric: loss, max: 0}
  - {case: outage, metric: added_p99, min: 700, max: 1400}
