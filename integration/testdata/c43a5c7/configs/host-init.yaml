# acns-agent's settings. Test them with "acns-agent check".
version: 1

# Left out, the agent serves every interface but loopback, including those that
# appear later. This machine has peer, wan.
# interfaces: ["wan"]

variant: cubic  # cubic, cdg, htcp or dstar
acns: true

# metrics: 127.0.0.1:9465
