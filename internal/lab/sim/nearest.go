package sim

import (
	"fmt"
	"slices"
	"time"

	"acns/internal/lab/capacity"
	"acns/internal/router/loop"
)

const (
	// mostClients keeps an export light enough to measure: each client of the lab may
	// need a delay line and an agent. Six hosts with one round trip each need 24 at most.
	mostClients = 32
	// mostOutages, at two changes each, leave a scenario's list room for the line's own.
	mostOutages = 100
)

// substitute is a household on its way to the nearest that the lab can build.
type substitute struct {
	Household
	notes []string // a sentence for each kind of change
}

func (s *substitute) note(applies bool, sentence string) {
	s.notes = appendIf(s.notes, applies, sentence)
}

// nearest returns what the lab can build of a household, and says what differs.
func nearest(h Household) (Household, []string) {
	s := substitute{Household: h}
	s.Flows = slices.Clone(h.Flows)
	s.replaceStalls()
	for i := range s.Flows {
		s.note(s.Flows[i].Server != h.Flows[0].Server, "All flows have one server, and those behind a far queue another.")
		s.replaceEnds(&s.Flows[i])
	}
	if s.ByHost {
		s.keepHostsWhole()
	}
	s.shareRoundTrips()
	s.note(s.HopRTT > 0, "The provider's hops are as far as the nearest server.")
	for _, f := range s.Flows {
		s.note(f.RTT != s.Flows[0].RTT, "What a round trip has above the least lies between the router and the host, not beyond the modem.")
	}
	return s.Household, s.notes
}

// replaceStalls makes outages of the path's stalls. Those hold a download before its
// modem, as an outage does, but take nothing from an upload's capacity.
func (s *substitute) replaceStalls() {
	stalls, line := s.Stalls, &s.Lines[loop.Download]
	if s.Stalls = (Stalls{}); stalls.Every == 0 {
		return
	}
	length, every := stalls.For.Round(time.Millisecond), max(stalls.Every, s.Duration/mostOutages).Round(time.Millisecond)
	if !stalls.OfPath || length == 0 || length >= every {
		s.note(true, fmt.Sprintf("The stalls, of about %s every %s, are left out.", timeWords(stalls.For), timeWords(stalls.Every)))
		return
	}
	s.note(true, fmt.Sprintf("The path's random stalls are outages of the download, of %s every %s.", timeWords(length), timeWords(every)))
	own := line.Capacity.Steps
	var times []time.Duration
	for _, step := range own {
		times = append(times, step.At)
	}
	for at := every; at+length < s.Duration; at += every {
		times = append(times, at, at+length)
	}
	slices.Sort(times)
	line.Capacity.Steps = nil
	for _, at := range slices.Compact(times) {
		for len(own) > 1 && own[1].At <= at {
			own = own[1:]
		}
		step := capacity.Step{At: at, Rate: own[0].Rate}
		if at >= every && at%every < length && at-at%every+length < s.Duration {
			step.Rate = 0
		}
		line.Capacity.Steps = append(line.Capacity.Steps, step)
	}
}

// replaceEnds gives a flow the lab's sender and receiver, and clears what its kind ignores.
func (s *substitute) replaceEnds(f *Flow) {
	switch f.Server = 1; f.Kind {
	case Datagrams, Video:
		f.Burst, f.Size, f.Repeat, f.ECN, f.NoTimestamps = max(f.Burst, 1), 0, false, false, false
	case QUIC:
		s.note(f.ECN && f.DSCP != 0, "QUIC with a DSCP has no ECN, since quic-go cannot set both.")
		f.ECN, f.NoTimestamps = f.ECN && f.DSCP == 0, false
	default:
		s.note(f.AckDelay != linuxAckDelay, fmt.Sprintf("Every receiver is Linux, which delays a lone segment's ACK by about %s at most.", timeWords(linuxAckDelay)))
		f.AckDelay, f.ECN = linuxAckDelay, f.ECN && f.Kind != ACNS
	}
}

// client is what the lab gives an address of its own.
type client struct {
	host                     uint8
	rtt                      time.Duration
	agent, ecn, noTimestamps bool
}

func clientOf(f Flow) client { return client{f.Host, f.RTT, f.Kind == ACNS, f.ECN, f.NoTimestamps} }

// keepHostsWhole takes from a flow what not all of its host's flows have. The lab would
// make another client for it, which would get a host's share of its own.
func (s *substitute) keepHostsWhole() {
	const why = "To keep each host at one address, "
	for i := range s.Flows {
		f := &s.Flows[i]
		for _, other := range s.Flows {
			if other.Host != f.Host {
				continue
			}
			if f.Kind == ACNS && other.Kind != ACNS {
				s.note(true, why+"one with other flows too has no agent.")
				f.Kind = CUBIC
			}
			s.note(f.ECN && !other.ECN, why+"one with other flows too has no ECN.")
			s.note(f.NoTimestamps && !other.NoTimestamps, why+"one with UDP too has TCP timestamps.")
			f.ECN, f.NoTimestamps = f.ECN && other.ECN, f.NoTimestamps && other.NoTimestamps
		}
	}
}

// shareRoundTrips leaves each host as many round trips as the clients allow.
func (s *substitute) shareRoundTrips() {
	own, most := s.Flows, mostClients
	if s.ByHost {
		most = 1
	} else if countClients(own) <= mostClients {
		return
	}
	for s.Flows = withRoundTrips(own, most); most > 1 && countClients(s.Flows) > mostClients; s.Flows = withRoundTrips(own, most) {
		most--
	}
	s.note(!slices.Equal(own, s.Flows), fmt.Sprintf("Each round trip needs an address of its own, so a host keeps %d at most: the medians of its flows'.", most))
}

func countClients(flows []Flow) int {
	clients := map[client]bool{}
	for _, f := range flows {
		clients[clientOf(f)] = true
	}
	return len(clients)
}

// withRoundTrips sorts each host's flows into groups by round trip, and gives each flow
// the median of its group.
func withRoundTrips(flows []Flow, groups int) []Flow {
	rtts := map[uint8][]time.Duration{}
	for _, f := range flows {
		rtts[f.Host] = append(rtts[f.Host], f.RTT)
	}
	for _, sorted := range rtts {
		slices.Sort(sorted)
	}
	flows = slices.Clone(flows)
	for i, f := range flows {
		sorted := rtts[f.Host]
		size := (len(sorted) + groups - 1) / groups
		first := slices.Index(sorted, f.RTT) / size * size
		flows[i].RTT = sorted[(first+min(first+size, len(sorted)))/2]
	}
	return flows
}
