//go:build guest

package integration

import (
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"acns/internal/lab/network"
	"acns/internal/lab/vm"
)

// stepClock moves the wall clock. No namespace confines that, so it refuses on
// any kernel but one that `acnslab vm test` booted.
func stepClock(t testing.TB, by time.Duration) {
	t.Helper()
	if !vm.Inside() {
		t.Fatal("this test sets the clock; run it with `acnslab vm test`")
	}
	to := unix.NsecToTimespec(time.Now().Add(by).UnixNano())
	must(t, unix.ClockSettime(unix.CLOCK_REALTIME, &to))
}

// Every test shares the clock, so this one runs alone.
func TestRouterAndAgentsIgnoreTheWallClock(t *testing.T) {
	const year = 365 * 24 * time.Hour
	for _, dataplane := range []string{"nfqueue", "ebpf"} {
		t.Run(dataplane, func(t *testing.T) {
			r := &rig{T: t, path: newPath(t, network.PathConfig{RTT: rigRTT}), dataplane: dataplane}
			r.start(rigShaped)
			r.loadACNS()
			r.governed("at first")
			age := func() time.Duration {
				for _, f := range r.flows() {
					if f.Protocol == "tcp" && f.Mode == "acns" {
						return time.Duration(f.AgeSeconds * float64(time.Second))
					}
				}
				r.Fatalf("no ACNS flow in %+v", r.flows())
				return 0
			}
			began, first := time.Now(), age()
			for _, by := range []time.Duration{year, -2 * year, year} {
				stepClock(r, by)
				time.Sleep(2 * time.Second) // for timers and sweeps to meet the new time
				r.governed("after a step of " + by.String())
				if got, want := age(), first+time.Since(began); (got - want).Abs() > time.Second {
					r.Errorf("after a step of %v the flow's age is %v, want %v", by, got, want)
				}
			}
			r.finish()
		})
	}
}
