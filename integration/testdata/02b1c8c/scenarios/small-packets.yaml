version: 1
description: Small packets at more than the full rate, through modems that count DOCSIS frames or ATM cells
duration: 8s
link: {rtt: 20ms}
modem: {down: 20mbit, up: 2mbit, shaped: 98%}
udp:
  - {name: tiny, size: 12, rate: 700kbit}
  - {name: small, size: 32, rate: 700kbit}
  - {name: medium, size: 60, rate: 700kbit}
cases:
  - {name: docsis, modem: {framing: docsis}, bottleneck: {link: docsis}}
  - {name: atm, modem: {framing: pppoe-atm}, bottleneck: {link: pppoe-atm}}
targets:
  - {metric: modem_p99, direction: upload, max: 5}
  - {metric: modem_use, direction: upload, min: 0.97}
