package nfqueue

import (
	"math/rand/v2"
	"testing"
	"time"

	"acns/internal/router/dataplane"
	"acns/marker"
)

const (
	testRate  = 1_250_000 // 10 Mbit/s
	testFrame = 1514
	testBurst = 2 * testFrame
	testLimit = 125_000
)

func reading(bytes uint32) dataplane.Reading {
	return dataplane.Reading{Queue: marker.Queue{Backlog: bytes, Limit: testLimit, Rate: testRate}, Burst: testBurst}
}

// tokenBucket is a naive TBF, stepped a microsecond at a time.
type tokenBucket struct {
	tokens  float64
	packets []uint32
	bytes   uint32
}

func (q *tokenBucket) add(size uint32) {
	if q.bytes+size <= testLimit {
		q.packets, q.bytes = append(q.packets, size), q.bytes+size
	}
}

func (q *tokenBucket) step() {
	q.tokens = min(q.tokens+testRate/1e6, testBurst)
	for len(q.packets) > 0 && q.tokens >= float64(q.packets[0]) {
		q.tokens -= float64(q.packets[0])
		q.packets, q.bytes = q.packets[1:], q.bytes-q.packets[0]
	}
}

// worstError offers random traffic at a share of the rate, of which the backlog
// misses one packet in missEvery, and returns its largest error in bytes.
func worstError(load float64, missEvery int) float64 {
	random := rand.New(rand.NewPCG(1, 2))
	q, b := tokenBucket{tokens: testBurst}, backlog{frame: testFrame}
	var worst float64
	for now := time.Duration(0); now < 3*time.Second; now += time.Microsecond {
		q.step()
		if now%(4*time.Millisecond) == 0 {
			b.correct(reading(q.bytes), now, now, b.queued)
		}
		if now < 10*time.Millisecond || random.Float64() > load*testRate/1e6/800 {
			continue
		}
		size := 86 + random.Uint32N(testFrame-86)
		if missEvery == 0 || random.IntN(missEvery) != 0 {
			b.advance(now)
			diff := float64(b.queue().Backlog) - max(float64(q.bytes)-q.tokens, 0)
			worst = max(worst, diff, -diff)
			b.accept(size)
			b.queued = b.judged
		}
		q.add(size)
	}
	return worst
}

func TestBacklogFollowsATokenBucket(t *testing.T) {
	for name, tc := range map[string]struct {
		load      float64
		missEvery int
		allowed   float64
	}{
		"light load":     {0.5, 0, 20},
		"nearly full":    {0.97, 0, 20},
		"overflowing":    {1.6, 0, 2 * testFrame},
		"unseen traffic": {0.97, 20, 4 * testFrame},
	} {
		if worst := worstError(tc.load, tc.missEvery); worst > tc.allowed {
			t.Errorf("%s: off by %.0f bytes, want at most %.0f", name, worst, tc.allowed)
		}
	}
}

func TestBacklogKeepsPacketsThatAReadingMayHaveMissed(t *testing.T) {
	b := backlog{frame: testFrame}
	b.correct(reading(0), 0, 0, 0)
	b.accept(20_000)
	b.correct(reading(0), 0, 0, b.queued)
	if got := b.queue().Backlog; got != 20_000 {
		t.Errorf("with the verdicts under way, the backlog is %d, want 20000", got)
	}
	b.queued = b.judged
	b.correct(reading(0), 0, 0, b.queued)
	if got := b.queue().Backlog; got != 0 {
		t.Errorf("after the qdisc denied having them, the backlog is %d, want 0", got)
	}
}

func TestBacklogAllowsForAnAggregateThatIsNearlyPaidFor(t *testing.T) {
	b := backlog{frame: testFrame}
	b.correct(reading(0), 0, time.Second, 0)
	b.advance(2 * time.Second) // the bucket is full again
	b.accept(testBurst)
	b.accept(testBurst)
	b.queued = b.judged
	now := 2*time.Second + 2*time.Millisecond
	b.correct(reading(testBurst), now, now, b.queued)
	if got, want := b.queue().Backlog, uint32(testBurst-testRate/500); got != want {
		t.Errorf("the backlog is %d, want %d", got, want)
	}
}

func TestStaleReadingIsNoReading(t *testing.T) {
	var b backlog
	if b.queue().Rate != 0 {
		t.Error("there is a rate before the first reading")
	}
	b.correct(reading(testLimit), time.Second, time.Second, 0)
	if b.advance(time.Second + dataplane.StaleAfter); b.queue().Rate == 0 {
		t.Error("the reading went stale early")
	}
	if b.advance(time.Second + dataplane.StaleAfter + 1); b.queue() != (marker.Queue{}) {
		t.Errorf("a stale reading gives %+v", b.queue())
	}
	// The process may have been stopped between the reading and its use.
	if b.correct(reading(testLimit), 2*time.Second, 12*time.Second, 0); b.queue() != (marker.Queue{}) {
		t.Errorf("a reading that took 10 s gives %+v", b.queue())
	}
}

func TestDeparturesDoNotMoveADownstreamBacklog(t *testing.T) {
	b := backlog{frame: testFrame, downstream: true}
	b.correct(reading(10_000), 0, 0, 0)
	b.accept(5000)
	b.advance(time.Millisecond)
	if got, want := b.queue().Backlog, uint32(10_000-testFrame/2); got != want {
		t.Errorf("the backlog is %d, want %d", got, want)
	}
}
