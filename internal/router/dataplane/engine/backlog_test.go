package engine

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
	q, b := tokenBucket{tokens: testBurst}, Backlog{Frame: testFrame}
	var worst float64
	for now := time.Duration(0); now < 3*time.Second; now += time.Microsecond {
		q.step()
		if now%(4*time.Millisecond) == 0 {
			b.Correct(reading(q.bytes), now, now, b.Queued)
		}
		if now < 10*time.Millisecond || random.Float64() > load*testRate/1e6/800 {
			continue
		}
		size := 86 + random.Uint32N(testFrame-86)
		if missEvery == 0 || random.IntN(missEvery) != 0 {
			b.Advance(now)
			diff := float64(b.Queue().Backlog) - max(float64(q.bytes)-q.tokens, 0)
			worst = max(worst, diff, -diff)
			b.Accept(size, false)
			b.Queued = b.Judged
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
	b := Backlog{Frame: testFrame}
	b.Correct(reading(0), 0, 0, 0)
	b.Accept(20_000, false)
	b.Correct(reading(0), 0, 0, b.Queued)
	if got := b.Queue().Backlog; got != 20_000 {
		t.Errorf("with the verdicts under way, the backlog is %d, want 20000", got)
	}
	b.Queued = b.Judged
	b.Correct(reading(0), 0, 0, b.Queued)
	if got := b.Queue().Backlog; got != 0 {
		t.Errorf("after the qdisc denied having them, the backlog is %d, want 0", got)
	}
}

func TestBacklogAllowsForAnAggregateThatIsNearlyPaidFor(t *testing.T) {
	b := Backlog{Frame: testFrame}
	b.Correct(reading(0), 0, time.Second, 0)
	b.Advance(2 * time.Second) // the bucket is full again
	b.Accept(testBurst, false)
	b.Accept(testBurst, false)
	b.Queued = b.Judged
	now := 2*time.Second + 2*time.Millisecond
	b.Correct(reading(testBurst), now, now, b.Queued)
	if got, want := b.Queue().Backlog, uint32(testBurst-testRate/500); got != want {
		t.Errorf("the backlog is %d, want %d", got, want)
	}
}

func TestStaleReadingIsNoReading(t *testing.T) {
	var b Backlog
	if b.Queue().Rate != 0 {
		t.Error("there is a rate before the first reading")
	}
	b.Correct(reading(testLimit), time.Second, time.Second, 0)
	if b.Advance(time.Second + dataplane.StaleAfter); b.Queue().Rate == 0 {
		t.Error("the reading went stale early")
	}
	if b.Advance(time.Second + dataplane.StaleAfter + 1); b.Queue() != (marker.Queue{}) {
		t.Errorf("a stale reading gives %+v", b.Queue())
	}
	// The process may have been stopped between the reading and its use.
	if b.Correct(reading(testLimit), 2*time.Second, 12*time.Second, 0); b.Queue() != (marker.Queue{}) {
		t.Errorf("a reading that took 10 s gives %+v", b.Queue())
	}
}

func TestDeparturesDoNotMoveADownstreamBacklog(t *testing.T) {
	b := Backlog{Frame: testFrame, Downstream: true}
	b.Correct(reading(10_000), 0, 0, 0)
	b.Accept(5000, false)
	b.Advance(time.Millisecond)
	if got, want := b.Queue().Backlog, uint32(10_000-testFrame/2); got != want {
		t.Errorf("the backlog is %d, want %d", got, want)
	}
}
