# acns-agent's settings. Test them with "acns-agent check".
version: 1

# Left out, the agent serves every interface but loopback, including those that
# appear later. This machine has eth0.
# interfaces: ["eth0"]

# Left out, the agent offers ACNS to every peer. To keep it within this machine's
# own networks, use this, and add the others that run the agent.
# peers: ["10.0.0.0/24", "fd00::/64"]

variant: cubic  # cubic, cdg, htcp or dstar
acns: true

# metrics: 127.0.0.1:9465
