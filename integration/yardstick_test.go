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
	// A machine that carries less than this much excuses nothing further.
	leastPace = 0.5
)

func useYardstick(t testing.TB) *traffic.Transfer {
	t.Helper()
	y := &yardstick
	y.Lock()
	defer y.Unlock()
	if y.users == 0 {
		p, err := network.NewPath(network.PathConfig{RTT: 20 * time.Millisecond})
		must(t, err)
		// One bandwidth-delay product, so that it rides out no longer stall than others.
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

// startPace returns a function that tells what part of its link the yardstick
// has used since.
func startPace(t testing.TB) (pace func() float64) {
	t.Helper()
	plain := useYardstick(t)
	start, before := time.Now(), plain.Received()
	return func() float64 {
		return min(1, max(leastPace, float64(plain.Received()-before)*8/1e6/time.Since(start).Seconds()/yardstickRate))
	}
}

// useOver watches a transfer for a while. It returns the part of a link of so
// many Mbit/s that it used, over the part that the yardstick used of its own.
func useOver(t testing.TB, tr *traffic.Transfer, mbps float64, d time.Duration) float64 {
	t.Helper()
	pace := startPace(t)
	use := goodputOver(tr, d) / mbps / pace()
	t.Logf("the transfer gets %.2f of what a plain flow does", use)
	return use
}
