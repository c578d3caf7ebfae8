package nfqueue

import (
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"acns/flowtable"
	"acns/internal/router/dataplane/engine"
	"acns/internal/router/dataplane/nfqueue/nft"
)

const (
	// A waiver's count takes some 5,000 instructions to read. So countPerWaiver between two
	// readings keeps that to a quarter of a percent of a small router's core.
	countPerWaiver = 2 * time.Millisecond
	// A rate over less than countAtLeast would be that of a few bursts. With countAtMost,
	// a flow that sends is counted several times before the table would forget it.
	countAtLeast = 400 * time.Millisecond
	countAtMost  = flowtable.IdleTimeout / 3
	// Revocations gather for revokeEvery, which is well under the 50 ms before the law's first signal.
	revokeEvery = 10 * time.Millisecond
)

// books keeps an engine's waivers and the kernel's in step. It is safe for concurrent use.
// Unless it has been opened, it allows none.
type books struct {
	engine *engine.Engine
	log    *slog.Logger
	ports  atomic.Bool // as in an nft.Spec
	used   atomic.Bool // waivers have been allowed at some time
	due    chan struct{}
	stop   chan struct{}
	done   sync.WaitGroup
	warned atomic.Bool

	mu        sync.Mutex
	counts    *nft.Ledger // nil once closed
	total     engine.Count
	countedAt time.Duration
	// Whether packets have gone past since the waivers were counted, and had by then.
	stirred, wasStirred bool
}

// open takes two sockets, since a revocation waits for any other change of the
// ruleset, and a report must not.
func (b *books) open(e *engine.Engine, queue uint16, log *slog.Logger) error {
	counts, err := nft.OpenLedger(queue)
	if err != nil {
		return err
	}
	revocations, err := nft.OpenLedger(queue)
	if err != nil {
		return errors.Join(err, counts.Close())
	}
	b.engine, b.log, b.counts, b.due, b.stop = e, log, counts, make(chan struct{}, 1), make(chan struct{})
	b.done.Go(func() { b.revoke(revocations) })
	return nil
}

// allow takes a Reading's Waives, and returns whether flows do get waivers.
func (b *books) allow(now time.Duration, wanted bool) bool {
	if b.engine == nil {
		return false
	}
	allowed := b.engine.AllowWaivers(now, wanted)
	if allowed {
		b.used.Store(true)
	}
	b.settle()
	return allowed
}

// settle has the kernel told of what the engine has revoked. It does not block.
func (b *books) settle() {
	if !b.used.Load() {
		return
	}
	if _, revoked := b.engine.Waivers(); revoked {
		select {
		case b.due <- struct{}{}:
		default:
		}
	}
}

func (b *books) revoke(ledger *nft.Ledger) {
	defer ledger.Close()
	var keys []flowtable.Key
	for {
		select {
		case <-b.stop:
			return
		case <-b.due:
		}
		var all bool
		ledger.Ports = b.ports.Load()
		if keys, all = b.engine.Revoked(keys[:0]); all {
			b.note(ledger.RevokeAll())
		} else {
			b.note(ledger.Revoke(keys))
		}
		time.Sleep(revokeEvery)
	}
}

// update brings the engine's totals up to date, and if it is time, each flow's.
func (b *books) update(now time.Duration) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.counts == nil || !b.used.Load() {
		return
	}
	b.counts.Ports = b.ports.Load()
	total, err := b.counts.Total()
	if b.note(err); err != nil {
		return
	}
	more := total.Since(b.total)
	b.engine.CountWaived(more)
	b.total, b.stirred = total, b.stirred || more.Packets > 0

	held, _ := b.engine.Waivers()
	wait := min(max(time.Duration(held)*countPerWaiver, countAtLeast), countAtMost)
	if !b.stirred && !b.wasStirred {
		wait = countAtMost // all rates are zero already
	}
	if now-b.countedAt < wait {
		return
	}
	b.countedAt, b.wasStirred, b.stirred = now, b.stirred, false
	err = b.counts.Each(func(key flowtable.Key, c engine.Count) { b.engine.CountWaiver(now, &key, c) })
	if b.note(err); err == nil {
		b.engine.EndCount(now)
	}
	b.settle()
}

// note logs the first error. The next count mends what any has left undone.
func (b *books) note(err error) {
	if err != nil && !b.warned.Swap(true) {
		b.log.Warn("cannot read or revoke the waivers of flows that go past NFQUEUE, and will keep trying", "error", err)
	}
}

func (b *books) close() error {
	if b.engine == nil {
		return nil
	}
	close(b.stop)
	b.done.Wait()
	b.mu.Lock()
	defer b.mu.Unlock()
	counts := b.counts
	b.counts = nil
	return counts.Close()
}
