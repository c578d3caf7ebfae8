version: 1
description: One host streams 6 Mbit/s at EF while another runs 50 uploads at CS1, on a line of 100/10 Mbit/s
duration: 13s
link: {rtt: 30ms, nat: true}
modem: {down: 100mbit, up: 10mbit}
bottleneck: {share_by: source}
flows:
  - {name: backup, dscp: CS1, count: 50}
udp:
  - {name: stream, host: studio, size: 1400, interval: 1867us, dscp: EF} # 6 Mbit/s of payload
  - {name: call, host: phone, size: 200, interval: 20ms}
targets:
  - {metric: goodput, flow: stream, min: 5.8}
  - {metric: added_p95, flow: stream, max: 20}
