# acnsd's settings. Test them with "acnsd check".
version: 1
bottlenecks:
  # The interface that faces the slow link.
  - interface: "wan"
    # With auto, acnsd follows the link's speed. On a steady line, about 95% of
    # the speed measured in each direction keeps the modem's queue shorter.
    rate: auto
    download: auto

# A higher priority earns a larger share. Without a rule, a flow's DSCP decides.
# rules:
#   - {port: 5060-5061, priority: 46}
#   - {prefix: 192.168.1.50, priority: background}

# web: 127.0.0.1:8080  # a live page
# metrics: 127.0.0.1:9464
