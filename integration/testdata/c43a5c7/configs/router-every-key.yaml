version: 1
bottlenecks:
  - interface: wan
    rate: 19 Mbit/s
    buffer: 200kB
    overhead: 22
    target: 4ms
    ignore_dscp: yes
    share_by: source
    download: {rate: 95mbit, buffer: 1.25MB, overhead: 18, target: 6ms, ignore_dscp: false, share_by: flow}
  - {interface: eth1, class: "1:10"}
  - {interface: eth2, download: 50Mbps, overhead: 8, share_by: source}
rules:
  - {dscp: [EF, 26], priority: 46}
  - {port: "5060-5061, 3478", prefix: [192.168.1.0/24, "2001:db8::/32"], priority: AF41}
  - {prefix: 192.168.1.50, priority: background}
law: paper
target: 3ms
v_p: 0.7
v_a: 0.3
p_max: 50
freeze_from: 0.9
fallback_from: 1.1
watch_only: true
dataplane: ebpf
max_flows: 20_000
mark_mask: 0x00700000
queue_base: 100
queues: 2
control: /run/acns/other.sock
metrics: 127.0.0.1:9464
