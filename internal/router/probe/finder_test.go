package probe

import (
	"cmp"
	"net/netip"
	"slices"
	"testing"
	"time"
)

const (
	ms     = time.Millisecond
	second = time.Second
)

// fakeHop is a router on a path. The last one is the peer.
type fakeHop struct {
	queue    time.Duration // ahead of it, which the farther hops have too
	slow     time.Duration // added to its own answers alone
	silent   bool
	limit    time.Duration // between its answers to pings
	answerAt time.Duration
}

type fakePath struct {
	Finder
	now      time.Duration
	route    []fakeHop
	idle     bool
	underWay []Answer

	sent    []Request
	samples int
}

// newFakePath has a modem, a silent hop, and then hops beyond the slow link.
func newFakePath(hops int) *fakePath {
	p := &fakePath{now: time.Hour, route: make([]fakeHop, hops)}
	p.route[1].silent = true
	return p
}

func addressOf(hop int) netip.Addr { return netip.AddrFrom4([4]byte{192, 0, 2, byte(1 + hop)}) }

func (p *fakePath) send(r Request) {
	p.sent = append(p.sent, r)
	at := int(r.To.As4()[3]) - 1
	if r.HopLimit != 0 {
		at = min(at, int(r.HopLimit)-1)
	}
	h := &p.route[at]
	if h.silent || r.HopLimit == 0 && p.now < h.answerAt {
		return
	}
	rtt := h.slow
	for _, passed := range p.route[:at+1] {
		rtt += 2*ms + passed.queue
	}
	h.answerAt = p.now + h.limit
	p.underWay = append(p.underWay, Answer{r, addressOf(at), rtt, p.now + rtt})
}

// run counts anew what is sent and sampled.
func (p *fakePath) run(d time.Duration) {
	p.sent, p.samples = nil, 0
	for end := p.now + d; p.now < end; p.now += 4 * ms {
		slices.SortStableFunc(p.underWay, func(a, b Answer) int { return cmp.Compare(a.At, b.At) })
		for ; len(p.underWay) > 0 && p.underWay[0].At <= p.now; p.underWay = p.underWay[1:] {
			if p.take(p.underWay[0]) != nil {
				p.samples++
			}
		}
		if p.idle {
			p.Ask(p.now, netip.Addr{}, p.send)
		} else {
			p.Ask(p.now, addressOf(len(p.route)-1), p.send)
		}
	}
}

// fill lets a queue grow ahead of a hop, once the idle path has been timed.
func (p *fakePath) fill(hop int, lasts time.Duration) {
	p.run(200 * ms)
	p.route[hop].queue = 100 * ms
	p.run(lasts)
}

func (p *fakePath) wantWitness(t *testing.T, when string, hop int) {
	t.Helper()
	if p.witness == nil || p.witness.address != addressOf(hop) {
		t.Fatalf("%s, the witness is %+v, want %v", when, p.witness, addressOf(hop))
	}
}

func TestTheWitnessIsTheNearestHopThatShowsTheQueue(t *testing.T) {
	for _, hops := range []int{3, 5, 12} {
		p := newFakePath(hops)
		p.fill(1, 500*ms)
		p.wantWitness(t, "with a queue", 2)
		p.route[1].queue = 0
		p.run(10 * second)
		if p.wantWitness(t, "once the queue has gone", 2); p.samples < 480 || p.witness.least != 6*ms {
			t.Errorf("with %d hops there are %d samples in 10 s, and the least is %v", hops, p.samples, p.witness.least)
		}
	}
}

func TestAHopThatIsOnlySlowToAnswerIsNoWitness(t *testing.T) {
	p := newFakePath(12)
	p.run(200 * ms)
	p.route[0].slow, p.route[3].slow = 50*ms, 50*ms
	if p.run(5 * second); p.witness != nil {
		t.Errorf("the witness is %+v", p.witness)
	}
}

func TestWithoutAQueueTheFarthestHopSpeaksUnlessItMayBeAtHome(t *testing.T) {
	p := newFakePath(12)
	if p.run(time.Second); p.samples < 6 || p.timed(p.now).address != addressOf(maxHops-1) {
		t.Errorf("%d samples, from %+v", p.samples, p.timed(p.now))
	}
	p = newFakePath(12)
	for i := range p.route[1:] {
		p.route[1+i].silent = true
	}
	if p.run(time.Second); p.samples != 0 {
		t.Errorf("the modem's own router gave %d samples", p.samples)
	}
}

func TestAFarEndIsAWitnessOnlyWhereNoRouterAnswers(t *testing.T) {
	p := newFakePath(5)
	if p.fill(4, 5*second); p.witness != nil {
		t.Errorf("for a queue of the far end's own, the witness is %+v", p.witness)
	}
	p = newFakePath(3)
	p.fill(1, second)
	if p.wantWitness(t, "without a router beyond the link", 2); !p.witness.isPeer {
		t.Error("it passes for a router")
	}
	for end := p.now + traceInterval; p.now < end; p.now += pingInterval {
		p.hops[2].debt = 0 // it goes on answering
		p.Ask(p.now, addressOf(9), func(Request) {})
	}
	if p.witness != nil {
		t.Errorf("with traffic to another, the witness is %+v", p.witness)
	}
}

func TestAFarHopThatIsBusyForASecondLeavesTheWitnessAlone(t *testing.T) {
	p := newFakePath(12)
	p.fill(1, second)
	p.route[1].queue = 0
	p.run(second)
	p.route[maxHops-1].slow = 50 * ms
	p.run(1200 * ms)
	p.wantWitness(t, "meanwhile", 2)
}

func TestHopsThatATraceHasMissedAreFoundLater(t *testing.T) {
	p := newFakePath(12)
	for i := range p.route[1:] {
		p.route[1+i].silent = true
	}
	p.fill(0, second)
	p.wantWitness(t, "while it alone answers", 0)
	p.route = newFakePath(12).route
	p.run(retraceInterval)
	p.fill(1, 3*second)
	p.wantWitness(t, "after the next trace", 2)
}

func TestALongerPathBecomesTheLeastRoundTrip(t *testing.T) {
	p := newFakePath(12)
	p.fill(1, 2*retraceInterval+second)
	if p.wantWitness(t, "in the end", 2); p.witness.least != 106*ms {
		t.Errorf("the least is %v", p.witness.least)
	}
}

func TestAQueueBeyondTheFirstHopsHasNoWitness(t *testing.T) {
	p := newFakePath(12)
	if p.fill(maxHops, 20*second); p.witness != nil {
		t.Errorf("the witness is %+v", p.witness)
	}
}

func TestTheWitnessFollowsTheQueue(t *testing.T) {
	p := newFakePath(12)
	p.fill(0, second)
	p.wantWitness(t, "with a queue ahead of the modem", 0)
	p.route[0].queue = 0
	p.fill(1, 2500*ms)
	p.wantWitness(t, "with one beyond it", 2)
}

func TestAHopThatLimitsOrEndsItsAnswersGivesWay(t *testing.T) {
	for name, change := range map[string]fakeHop{"limits": {limit: 200 * ms}, "ends": {silent: true}} {
		p := newFakePath(12)
		p.fill(1, second)
		p.route[2] = change
		p.run(4 * second)
		p.wantWitness(t, "when the nearest "+name, 3)
		if p.run(60 * second); p.samples < 60*45 {
			t.Errorf("when the nearest %s, there are %d samples in a minute", name, p.samples)
		}
	}
}

func TestAWitnessIsFoundAgainAfterAnOutage(t *testing.T) {
	p := newFakePath(12)
	p.fill(1, second)
	before := slices.Clone(p.route)
	for i := range p.route[1:] {
		p.route[1+i].silent = true
	}
	if p.run(30 * second); p.witness != nil {
		t.Errorf("in the outage the witness is %+v", p.witness)
	}
	p.route = before
	p.run(2 * second)
	p.wantWitness(t, "after the outage", 2)
}

func TestWhatIsSentIsBounded(t *testing.T) {
	p := newFakePath(12)
	p.route[1].silent = false
	check := func(when string, mostPings, mostTraced int) {
		t.Helper()
		p.run(60 * second)
		traced := len(slices.DeleteFunc(slices.Clone(p.sent), func(r Request) bool { return r.HopLimit == 0 }))
		if len(p.sent)-traced > mostPings || traced > mostTraced {
			t.Errorf("%s, a minute has %d requests, %d of them with a hop limit", when, len(p.sent), traced)
		}
	}
	check("without a witness", 60*50, 6*maxHops)
	p.fill(1, second)
	check("with one", 60*62, maxHops)
	p.idle = true
	check("without a need", 0, 0)
}
