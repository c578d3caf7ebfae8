# acns-agent's configuration: /etc/acns/host.yaml. `acns-agent init` prints one
# for this machine, and `acns-agent check --config FILE` tests one.

# Without this key: all but loopback, including those that appear later.
# interfaces: [eth0]

# Without this key: ACNS is offered to every peer.
# peers: [192.168.1.0/24]

variant: cubic  # cubic | cdg | htcp | dstar
acns: true      # false runs the plain variant and negotiates nothing
