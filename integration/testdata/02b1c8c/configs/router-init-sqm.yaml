# acnsd's settings, made from SQM's. Stop SQM, then test them with "acnsd check".
version: 1
bottlenecks:
  - interface: "eth1"
    rate: 9500kbit
    overhead: 30  # CAKE's 44, less the interface's own header
    min_frame: 84
    share_by: source
    download:
      rate: 85mbit
      ignore_dscp: true
  - interface: "pppoe-wan"
    rate: 800kbit
    overhead: 40
    cells: atm
    ignore_dscp: true

# eth1: the tiers of layer_cake.qos are not carried over: here a higher DSCP earns a larger share, and light flows pass the queue.
# eth1: this machine has no such interface now, so the overhead assumes by its name that it carries Ethernet frames.
# eth1: CAKE's nat needs no setting: acnsd does that by itself.
# eth1: CAKE's rtt 50ms is not carried over: acnsd needs no typical round-trip time.
# eth1: CAKE's ingress needs no setting: acnsd does that by itself.
# eth1: squash_dscp 1 is not carried over: acnsd never changes a DSCP.
# eth1: egress_ecn NOECN is not carried over: acnsd marks every flow that uses ECN.
# eth1: acnsd has no need of qdisc_advanced, ingress_ecn, debug_logging.
# eth2: left out, since its queue is not enabled. --interface takes it all the same.
# pppoe-wan: this machine has no such interface now, so the overhead assumes by its name that it carries bare IP packets.
