package soak

import (
	"context"
	"errors"
	"math/rand/v2"
	"sync"
	"time"

	"acns/internal/lab/network"
	"acns/internal/lab/traffic"
)

const (
	maxTransferBytes = 20_000
	// transferTimeout is hundreds of times what a transfer needs.
	transferTimeout = 30 * time.Second
	// brief is how long the conversations last that do not end in order.
	brief = 100 * time.Millisecond
)

// Traffic counts a soak's conversations.
type Traffic struct {
	Completed    int    `json:"completed"` // with every byte verified
	Reset        int    `json:"reset"`     // on purpose, in mid-transfer
	UDPFlows     int    `json:"udp_flows"`
	Failed       int    `json:"failed"`
	FirstFailure string `json:"first_failure,omitempty"`
	// LongBytes is what one connection carried from the start to the end.
	LongBytes int64 `json:"long_bytes"`
}

// churn opens conversations of every kind that leaves state behind: in both
// directions and families, with several priorities, with and without ACNS,
// ended by FIN, by RST and by silence. One long transfer keeps the link full.
type churn struct {
	path   *network.Path
	cancel context.CancelFunc
	tasks  sync.WaitGroup

	mu      sync.Mutex
	traffic Traffic
}

func startChurn(ctx context.Context, path *network.Path, perSecond int) *churn {
	ctx, cancel := context.WithCancel(ctx)
	c := &churn{path: path, cancel: cancel}
	c.tasks.Go(func() { c.long(ctx) })
	c.tasks.Go(func() {
		tick := time.NewTicker(time.Second / time.Duration(perSecond))
		defer tick.Stop()
		for n := 0; ; n++ {
			select {
			case <-tick.C:
				c.tasks.Go(func() { c.converse(ctx, n) })
			case <-ctx.Done():
				return
			}
		}
	})
	return c
}

func (c *churn) long(ctx context.Context) {
	t, err := traffic.StartTCP(ctx, traffic.TCP{Ends: traffic.Ends{Client: c.path.Client, Server: c.path.Server}})
	if err == nil {
		_, err = t.Wait()
		c.mu.Lock()
		c.traffic.LongBytes = t.Received()
		c.mu.Unlock()
	}
	c.record(ctx, err, &c.traffic.Completed)
}

func (c *churn) converse(ctx context.Context, n int) {
	dscps := []uint8{0, 0, 8, 26, 46}
	ends := traffic.Ends{
		Client: c.path.Client, Server: c.path.Server,
		IPv6: network.HasIPv6() && rand.N(2) == 0, Download: rand.N(2) == 0, DSCP: dscps[rand.N(len(dscps))],
	}
	switch n % 10 {
	case 0:
		c.record(ctx, datagrams(ctx, ends), &c.traffic.UDPFlows)
	case 1:
		c.record(ctx, reset(ctx, ends), &c.traffic.Reset)
	case 2:
		c.record(ctx, transfer(ctx, ends, "reno"), &c.traffic.Completed)
	default:
		c.record(ctx, transfer(ctx, ends, ""), &c.traffic.Completed)
	}
}

func transfer(ctx context.Context, ends traffic.Ends, congestion string) error {
	ctx, cancel := context.WithTimeout(ctx, transferTimeout)
	defer cancel()
	t, err := traffic.StartTCP(ctx, traffic.TCP{Ends: ends, Size: 1 + rand.N[int64](maxTransferBytes), Congestion: congestion})
	if err == nil {
		_, err = t.Wait()
	}
	return err
}

func reset(ctx context.Context, ends traffic.Ends) error {
	t, err := traffic.StartTCP(ctx, traffic.TCP{Ends: ends})
	if err != nil {
		return err
	}
	time.Sleep(rand.N(brief))
	return t.Close()
}

func datagrams(ctx context.Context, ends traffic.Ends) error {
	s, err := traffic.StartUDP(ctx, traffic.Probe(ends))
	if err == nil {
		time.Sleep(brief)
		s.Close()
	}
	return err
}

// record counts a conversation, unless the end of the soak cut it short.
func (c *churn) record(ctx context.Context, err error, counter *int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	switch {
	case err == nil:
		*counter++
	case ctx.Err() == nil || errors.Is(err, traffic.ErrCorrupt):
		if c.traffic.Failed++; c.traffic.Failed == 1 {
			c.traffic.FirstFailure = err.Error()
		}
	}
}

func (c *churn) count() Traffic {
	c.mu.Lock()
	defer c.mu.Unlock()
	return c.traffic
}

func (c *churn) stop() Traffic {
	c.cancel()
	c.tasks.Wait()
	return c.count()
}
