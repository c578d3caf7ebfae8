package web

import (
	"cmp"
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"

	"acns/internal/cli/view"
	"acns/internal/status"
)

// maxRows is how many hosts, and how many flows, are listed for a bottleneck.
const maxRows = 8

// snapshot is all that the page shows, already in words.
type snapshot struct {
	Title    string           `json:"title"`
	Now      float64          `json:"now"` // on the points' clock
	Warnings []status.Finding `json:"warnings"`
	Links    []link           `json:"links"`
}

// link is one bottleneck.
type link struct {
	Name     string  `json:"name"`
	Load     string  `json:"load"`
	Delay    string  `json:"delay"`
	TwoLanes bool    `json:"two_lanes"`
	TargetMS float64 `json:"target"`
	Points   []point `json:"points"`
	Hosts    []row   `json:"hosts"`
	Flows    []row   `json:"flows"`
}

// row is a host or a flow.
type row struct {
	Name string  `json:"name"`
	Rate string  `json:"rate"`
	Part float64 `json:"part"` // of the link's capacity
	Why  string  `json:"why"`
}

// describe words a reading of the daemon. It reorders flows.
func describe(state status.Router, flows []status.Flow, series map[string][]point) snapshot {
	slices.SortFunc(flows, func(a, b status.Flow) int {
		return cmp.Or(cmp.Compare(b.RateBPS, a.RateBPS), a.Source.Compare(b.Source), a.Destination.Compare(b.Destination))
	})
	s := snapshot{Title: view.RouterTitle(&state)[0], Now: state.UptimeSeconds, Warnings: warnings(&state)}
	for i := range state.Bottlenecks {
		b := &state.Bottlenecks[i]
		l := link{Name: b.Name, Load: "measuring", TwoLanes: b.Express != nil, TargetMS: b.TargetMS, Points: series[b.Name]}
		if n := len(l.Points); n > 0 {
			last := l.Points[n-1]
			l.Load, l.Delay = view.Rate(last.Sent)+" of "+view.Capacity(b), view.Millis(float64(last.DelayMS))
			if l.TwoLanes {
				l.Delay = "bulk " + l.Delay + ", express " + view.Millis(float64(last.ExpressMS))
			}
		}
		c := conditions{governed: b.Problem == "" && !state.WatchOnly, full: full(l.Points, b.TargetMS)}
		l.Hosts, l.Flows = busiest(b, flows, c)
		s.Links = append(s.Links, l)
	}
	return s
}

func warnings(state *status.Router) []status.Finding {
	var all []status.Finding
	if state.ReloadError != "" {
		all = append(all, status.Finding{
			Level: status.Warning, Subject: "reload refused", Text: state.ReloadError,
			Remedy: "correct the file and reload; until then the configuration before it runs",
		})
	}
	if state.Warning != "" {
		all = append(all, status.Finding{Level: status.Warning, Subject: "acnsd", Text: state.Warning})
	}
	if state.WatchOnly {
		all = append(all, status.Finding{
			Level: status.Warning, Subject: "watching only", Text: "no packet is changed",
			Remedy: "start acnsd without watch_only and --watch-only",
		})
	}
	for i := range state.Bottlenecks {
		b := &state.Bottlenecks[i]
		if b.NoSteering != "" {
			all = append(all, status.Finding{Level: status.Warning, Subject: b.Name + " is not steered", Text: b.NoSteering})
		}
		for _, note := range view.RemoteNotes(b) {
			all = append(all, status.Finding{Level: status.Warning, Subject: b.Name, Text: note})
		}
		if b.NoExpress != "" {
			all = append(all, status.Finding{Level: status.Warning, Subject: b.Name + " has no express lane", Text: b.NoExpress})
		}
		if b.Problem != "" {
			all = append(all, status.Finding{
				Level: status.Fault, Subject: b.Name + " is not governed", Text: b.Problem,
				Remedy: `"acnsd check" names the remedy`,
			})
		}
	}
	return all
}

// host is the flows of one machine at one bottleneck.
type host struct {
	address netip.Addr
	rateBPS uint64
	flows   int
	fastest *status.Flow
}

// busiest lists a bottleneck's hosts and flows, out of flows sorted by rate.
func busiest(b *status.Bottleneck, flows []status.Flow, c conditions) (hostRows, flowRows []row) {
	newRow := func(name string, bps uint64, why string) row {
		return row{Name: name, Rate: view.Rate(bps), Part: min(float64(bps)/float64(max(cmp.Or(view.CapacityBPS(b), b.RateBPS), 1)), 1), Why: why}
	}
	hosts := map[netip.Addr]host{}
	for i := range flows {
		f := &flows[i]
		if f.Bottleneck != b.Name || f.RateBPS == 0 {
			continue
		}
		if len(flowRows) < maxRows {
			flowRows = append(flowRows, newRow(fmt.Sprintf("%s → %s %s", end(f.Source), end(f.Destination), f.Protocol), f.RateBPS, c.why(f)))
		}
		address := nearEnd(f)
		h := hosts[address]
		hosts[address] = host{address, h.rateBPS + f.RateBPS, h.flows + 1, cmp.Or(h.fastest, f)}
	}
	ranked := slices.SortedFunc(maps.Values(hosts), func(a, b host) int {
		return cmp.Or(cmp.Compare(b.rateBPS, a.rateBPS), a.address.Compare(b.address))
	})
	for _, h := range ranked[:min(len(ranked), maxRows)] {
		hostRows = append(hostRows, newRow(h.address.String(), h.rateBPS, c.whyHost(h)))
	}
	return hostRows, flowRows
}

// end words one end of a flow, whose protocol may have no ports.
func end(a netip.AddrPort) string {
	if a.Port() == 0 {
		return a.Addr().String()
	}
	return a.String()
}

// nearEnd returns the end of a flow that is in the router's own network: the
// only private one, or else the one that the direction suggests.
func nearEnd(f *status.Flow) netip.Addr {
	from, to := f.Source.Addr(), f.Destination.Addr()
	inbound := strings.HasSuffix(f.Bottleneck, ":download")
	if from.IsPrivate() != to.IsPrivate() {
		inbound = to.IsPrivate()
	}
	if inbound {
		return to
	}
	return from
}
