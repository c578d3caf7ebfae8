package check

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"acns/config"
)

// Wishes are what the user told "init". Any may be empty.
type Wishes struct {
	Interface      string
	Rate, Download string // as they are to stand in the file
}

// DraftRouter returns a starting router.yaml for m. What the wishes leave open
// is found from the traffic, unless there is a shaper to watch.
func DraftRouter(m Machine, w Wishes) (string, error) {
	link, err := m.uplink(w.Interface)
	if err != nil {
		return "", err
	}
	rate, download := "rate: "+strings.TrimSpace(w.Rate), "# download: 100mbit"
	switch {
	case w.Rate == "" && link.Shaper:
		rate = "# rate: 20mbit  # Left out, so acnsd watches the shaper that is there."
	case w.Rate == "":
		rate, download = "rate: auto", "download: auto"
	}
	if w.Download != "" {
		download = "download: " + strings.TrimSpace(w.Download)
	}
	draft := func(probe string) string {
		return fmt.Sprintf(routerDraft, strconv.Quote(link.Name), rate, download, probe)
	}
	cfg, err := config.ParseRouter("the draft", []byte(draft("")))
	if slices.ContainsFunc(cfg.Bottlenecks, func(b config.Bottleneck) bool { return b.Auto }) {
		return draft(probeDraft), err
	}
	return draft(""), err
}

// Limits returns the lines that fit a router.yaml to m's memory, if it needs any.
func (m Machine) Limits() string {
	const smallMemory = 512 << 20
	if m.MemoryBytes == 0 || m.MemoryBytes > smallMemory {
		return ""
	}
	return "\n# The default's tables are too large for this machine's memory.\nmax_flows: 16384\n"
}

// uplink returns the interface that is asked for, or else the likeliest.
func (m Machine) uplink(name string) (Interface, error) {
	if name != "" {
		if link, exists := m.link(name); exists {
			return link, nil
		}
		return Interface{}, fmt.Errorf("there is no interface %q; this machine has %s", name, m.names())
	}
	for _, likely := range []func(Interface) bool{
		func(l Interface) bool { return l.DefaultRoute },
		func(l Interface) bool { return l.Shaper },
		func(l Interface) bool { return l.Up && l.Bridge == "" },
	} {
		if i := slices.IndexFunc(m.Links, func(l Interface) bool { return !l.Loopback && likely(l) }); i >= 0 {
			return m.Links[i], nil
		}
	}
	return Interface{}, fmt.Errorf("no interface is up; name one with --interface (this machine has %s)", m.names())
}

const routerDraft = `# acnsd's settings. Test them with "acnsd check".
version: 1
bottlenecks:
  # The interface that faces the slow link.
  - interface: %s
    # With auto, acnsd follows the link's speed. On a steady line, about 95%% of
    # the speed measured in each direction keeps the modem's queue shorter.
    %s
    %s
%s
# A higher priority earns a larger share. Without a rule, a flow's DSCP decides.
# rules:
#   - {port: 5060-5061, priority: 46}
#   - {prefix: 192.168.1.50, priority: background}

# web: 127.0.0.1:8080  # a live page
# metrics: 127.0.0.1:9464
`

const probeDraft = `    # While the link is busy and TCP says too little of its queue, acnsd pings one
    # of the first routers beyond it. Without this line it sends nothing.
    probe: auto
`

// DraftHost returns a starting host.yaml for m.
func DraftHost(m Machine) string {
	example := "eth0"
	if link, err := m.uplink(""); err == nil {
		example = link.Name
	}
	var networks []string
	for _, link := range m.Links {
		for _, p := range link.Networks {
			if quoted := strconv.Quote(p.String()); !slices.Contains(networks, quoted) {
				networks = append(networks, quoted)
			}
		}
	}
	if len(networks) == 0 {
		networks = []string{"192.168.1.0/24"}
	}
	return fmt.Sprintf(hostDraft, m.names(), strconv.Quote(example), strings.Join(networks, ", "))
}

const hostDraft = `# acns-agent's settings. Test them with "acns-agent check".
version: 1

# Left out, the agent serves every interface but loopback, including those that
# appear later. This machine has %s.
# interfaces: [%s]

# Left out, the agent offers ACNS to every peer. To keep it within this machine's
# own networks, use this, and add the others that run the agent.
# peers: [%s]

variant: cubic  # cubic, cdg, htcp or dstar
acns: true

# metrics: 127.0.0.1:9465
`
