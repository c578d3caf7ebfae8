package integration

import (
	"fmt"
	"math"
	"slices"
	"testing"
	"time"

	"acns/internal/lab/judge"
	"acns/internal/lab/network"
	"acns/internal/lab/traffic"
)

// These tests hold what acnsd reports against what the hosts measure.

// payloadPart is the payload of a full segment, over its frame.
const payloadPart = 1448.0 / 1514

func near(got, want, tolerance float64) bool { return math.Abs(got-want) <= tolerance*want }

// getsItsShare gauges whether flows shows a transfer's mode and its due, in
// Mbit/s, and whether the transfer gets what is shown.
func (r *rig) getsItsShare(tr *traffic.Transfer, download bool, mode string, due float64) gauge {
	const tolerance = 0.2 // the dues of neighbouring priorities differ by a half
	// Flows take turns at rounding their windows up, which evens out in so many intervals.
	const turns = 3
	type reading struct {
		at       time.Time
		received int64
		shown    float64
	}
	readings := []reading{{at: time.Now(), received: tr.Received()}}
	return state(func() string {
		f := r.flowOf(download, tr.Port())
		now := reading{time.Now(), tr.Received(), float64(f.ShareBPS) / 1e6}
		readings = append(readings[max(0, len(readings)-turns):], now)
		var shown float64
		for _, later := range readings[1:] {
			shown += later.shown / float64(len(readings)-1)
		}
		got := megabits(now.received-readings[0].received, now.at.Sub(readings[0].at)) / payloadPart
		return unless(f.Mode == mode && near(shown, due, tolerance) && near(got, shown, tolerance),
			"priority %d, %s, is due %.2f Mbit/s, is shown %.2f and gets %.2f", f.Priority, f.Mode, due, shown, got)
	})
}

// Three flows at 20 Mbit/s take much of a core, so this test runs alone.
func TestTheShareShownIsTheOneEnforced(t *testing.T) {
	const allStakes = 0.2 + 0.53 + 0.78
	stakes := map[uint8]float64{0: 0.2, 26: 0.53, 46: 0.78} // by DSCP, as in the manual
	for name, c := range map[string]struct {
		download bool
		modes    map[uint8]string
	}{
		"steered downloads":            {true, map[uint8]string{0: "steered", 26: "steered", 46: "steered"}},
		"uploads, one of them by ACNS": {false, map[uint8]string{0: "steered", 26: "acns", 46: "steered"}},
	} {
		t.Run(name, func(t *testing.T) {
			eachRigAlone(t, network.PathConfig{NAT: true, Clients: 2}, func(r *rig) {
				hosts := map[string]*network.Host{"steered": r.path.Clients[0], "acns": r.path.Clients[1]}
				if !c.download {
					startAgent(r, hosts["acns"].Namespace, "")
					startAgent(r, r.path.Server.Namespace, "")
				}
				r.fineWindows() // a turn at a coarse step is a quarter off, and outlasts an interval
				r.start(rigFast)
				var all []*traffic.Transfer
				var gauges []gauge
				for dscp, mode := range c.modes {
					ends := traffic.Ends{Client: hosts[mode], Server: r.path.Server, Download: c.download, DSCP: dscp}
					tr := startTCP(r, traffic.TCP{Ends: ends, Congestion: map[string]string{"steered": "cubic"}[mode]}) // or else the agent's
					all = append(all, tr)
					gauges = append(gauges, senderDelay(tr), resent(tr), r.getsItsShare(tr, c.download, mode, rigFastRate*stakes[dscp]/allStakes))
				}
				holds(r, "each flow gets the share shown", byWindow, append(gauges, use(r, rigFastRate, all...))...)
			})
		})
	}
}

// holdsItsTarget gauges whether the transfer's sender meets the target that status
// shows, and whether that is at least the one asked for.
func (r *rig) holdsItsTarget(download bool, asked time.Duration) gauge {
	// A sender's round trip also has its segments' own time on the link, and the
	// queue moves by two segments as ACKs come.
	const slack = 4 * time.Millisecond
	shown := func() time.Duration {
		return time.Duration(r.bottleneck(download).TargetMS * float64(time.Millisecond))
	}
	return func() func(*judge.Interval) {
		first, measured := shown(), make(chan time.Duration, 1)
		go func() { measured <- medianRTTOver(r.bulk, judge.Span*9/10) - rigRTT }()
		return func(in *judge.Interval) {
			met, both := <-measured, []time.Duration{first, shown()}
			low, high := slices.Min(both), slices.Max(both)
			note(in, unless(low >= asked && met >= low-slack && met <= high+slack, "the target is %v to %v, and the sender meets %v", low, high, met))
		}
	}
}

func TestTheTargetShownIsTheOneHeld(t *testing.T) {
	eachRig(t, network.PathConfig{NAT: true}, func(r *rig) {
		const asked = 25 * time.Millisecond
		r.start(rigShaped + fmt.Sprintf("    download: {rate: 10mbit, target: %v}\n", asked))
		ends := upload(r.path)
		for download, target := range map[bool]time.Duration{false: 0, true: asked} {
			ends.Download = download
			r.load(ends)
			standard := byWindow
			standard.MaxDelay += target
			holds(r, fmt.Sprintf("download %v", download), standard, append(r.governance(), r.holdsItsTarget(download, target))...)
			r.finish()
		}
	})
}
