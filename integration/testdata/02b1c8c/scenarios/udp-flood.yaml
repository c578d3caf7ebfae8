version: 1
description: ACNS beside unresponsive UDP above the link rate, with a voice stream, on path S
flows:
  - {name: acns}
udp:
  - {name: flood, rate: 12mbit}
  - {name: voice, size: 200, interval: 20ms}
targets:
  # Its share is half of what the voice leaves: 4.73 Mbit/s of payload.
  - {metric: goodput, flow: acns, min: 3.79}
  - {metric: delay_median, max: 15}
  - {metric: lost, flow: voice, max: 0}
