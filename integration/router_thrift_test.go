package integration

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"

	"acns/internal/lab/daemon"
	"acns/internal/lab/network"
	"acns/internal/lab/timed"
	"acns/internal/lab/traffic"
	"acns/internal/lab/usage"
)

// Polling woke an idle acnsd 1,600 times a second.
func TestAnIdleRouterSleepsAndStillRepairsAtOnce(t *testing.T) {
	timed.Mark(t)
	eachRig(t, network.PathConfig{}, func(r *rig) {
		r.start(rigBothWays)
		time.Sleep(5 * time.Second) // its own checks are seconds apart by then
		const span = 3 * time.Second
		before, err := usage.Wakeups(r.acnsd.PID())
		must(r, err)
		time.Sleep(span)
		after, err := usage.Wakeups(r.acnsd.PID())
		must(r, err)
		if rate := float64(after-before) / span.Seconds(); rate > 200 {
			r.Errorf("it wakes %.0f times a second", rate)
		}
		for i, harm := range []string{"qdisc del dev wan root", "class change dev acns-wan classid ac5e:1 htb rate 1mbit"} {
			r.tc(harm)
			eventually(r, time.Second, "a repair after "+harm, func() bool { return r.status().Repairs > uint64(i) })
			time.Sleep(2600 * time.Millisecond)
		}
	})
}

func TestASteadyRouterMakesNoGarbage(t *testing.T) {
	eachRig(t, modems(10*mbit, 10*mbit), func(r *rig) {
		r.acnsd = newDaemon(r, r.path.Router.Namespace, daemon.Router, r.config("max_flows: 1024\nbottlenecks: [{interface: wan, rate: 9mbit, download: auto}]\n"))
		// Go then collects for every 200 kB or so, and logs that.
		wrapper := filepath.Join(r.TempDir(), "acnsd")
		must(r, os.WriteFile(wrapper, fmt.Appendf(nil, "#!/bin/sh\nGOGC=5 GODEBUG=gctrace=1 exec %s \"$@\"\n", r.acnsd.Binary), 0o700))
		r.acnsd.Binary = wrapper
		startDaemon(r, r.acnsd)
		down := upload(r.path)
		down.Download = true
		r.load(down)
		startUDP(r, traffic.UDP{Ends: upload(r.path), Size: 1200, Interval: 2 * time.Millisecond})
		collections := func() int { return strings.Count(r.acnsd.Log(), "\ngc ") }
		time.Sleep(5 * time.Second)
		before := collections()
		time.Sleep(4 * time.Second)
		if n := collections() - before; before == 0 || n > 3 {
			r.Errorf("%d collections at the start, and %d in 4 s of steady traffic", before, n)
		}
		r.flowing("meanwhile")
	})
}
