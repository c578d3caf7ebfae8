version: 1
bottlenecks:
  - interface: wan
    rate: auto
    min_rate: 2mbit
    max_rate: 19 Mbit/s
    probe: [192.0.2.1, "2001:db8::1"]
    buffer: 200kB
    link: pppoe-ptm vlan
    overhead: 22
    min_frame: 72
    cells: atm
    target: 4ms
    ignore_dscp: yes
    share_by: source
    steer: true
    express: true
    download:
      rate: auto
      min_rate: 10mbit
      max_rate: 95mbit
      buffer: 1.25MB
      link: docsis
      overhead: -4
      min_frame: 60
      cells: ptm
      target: 6ms
      ignore_dscp: false
      share_by: flow
      steer: false
      express: false
  - {interface: eth1, class: "1:10"}
  - {interface: eth2, rate: 9mbit, download: 50Mbps, link: pppoe-atm, cells: none, share_by: destination}
  - {interface: eth3, download: auto}
rules:
  - {dscp: [EF, 26], priority: 46}
  - {port: "5060-5061, 3478", prefix: [192.168.1.0/24, "2001:db8::/32"], priority: AF41}
  - {port: [udp/9987, 22/tcp], priority: 30}
  - {prefix: 192.168.1.50, priority: background}
law: share
target: 3ms
v_p: 0.7
v_a: 0.3
p_max: 50
freeze_from: 0.9
fallback_from: 1.1
steer: false
express: false
watch_only: false
dataplane: ebpf
max_flows: 20_000
mark_mask: 0x00700000
queue_base: 100
queues: 2
control: /run/acns/other.sock
metrics: 127.0.0.1:9464
web: 127.0.0.1:8080
