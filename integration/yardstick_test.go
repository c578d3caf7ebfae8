package integration

import (
	"context"
	"errors"
	"sync"
	"testing"
	"time"

	"acns/internal/lab/network"
	"acns/internal/lab/traffic"
)

// The yardstick is a plain CUBIC flow on a path of its own, without any daemon.
// What it gets at a given moment is what this machine can then carry, so tests
// compare with it and not with a fixed speed. All tests share one.
var yardstick struct {
	sync.Mutex
	users    int
	path     *network.Path
	transfer *traffic.Transfer
}

const (
	yardstickRate = 4 // Mbit/s
	// A machine that carries less than this much excuses nothing further. So 60% of
	// a link, which is 0.57 without headers, never counts as more than 0.72.
	leastPace = 0.8
)

func useYardstick(t testing.TB) *traffic.Transfer {
	t.Helper()
	y := &yardstick
	y.Lock()
	defer y.Unlock()
	if y.users == 0 {
		p, err := network.NewPath(network.PathConfig{RTT: 20 * time.Millisecond})
		must(t, err)
		// One bandwidth-delay product, so that a stall costs it as much as it costs others.
		if err = p.Router.WAN().Shape(network.Queue{Rate: yardstickRate * mbit, Buffer: 10_000}); err == nil {
			y.transfer, err = traffic.StartTCP(context.Background(), traffic.TCP{Ends: upload(p), Congestion: "cubic"})
		}
		if err != nil {
			t.Fatal(errors.Join(err, p.Close()))
		}
		y.path = p
	}
	y.users++
	transfer := y.transfer
	closeAtEnd(t, func() error {
		y.Lock()
		defer y.Unlock()
		if y.users--; y.users > 0 {
			return nil
		}
		return errors.Join(y.transfer.Close(), y.path.Close())
	})
	eventually(t, 10*time.Second, "the yardstick leaves slow start", func() bool { return transfer.Received() > 100_000 })
	return transfer
}

// pace returns the part of its link that the yardstick used, from its bytes in a time.
func pace(bytes int64, took time.Duration) float64 {
	return min(1, max(leastPace, megabits(bytes, took)/yardstickRate))
}
