# acnsd's configuration: /etc/acns/router.yaml. `acnsd init` prints one for this
# machine, and `acnsd check --config FILE` tests one without changing anything.

bottlenecks:
  - interface: wan
    # acnsd shapes to this rate. Set it a little below the link's, so that the
    # queue forms here. Without it, acnsd watches the qdisc that is there.
    rate: 10mbit

law: share          # share | paper
dataplane: nfqueue  # nfqueue | ebpf
