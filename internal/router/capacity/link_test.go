package capacity_test

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"time"

	"acns/internal/router/capacity"
	"acns/marker"
)

const (
	ms     = time.Millisecond
	mbit   = 125_000.0 // bytes a second
	packet = 1514
	step   = 250 * time.Microsecond
	turn   = 4 * ms
)

// server is a far end, with whatever its own side does to a round trip.
type server struct {
	extra  func(now time.Duration) time.Duration
	tick   time.Duration // of its timestamps; zero for none
	gauge  *capacity.Gauge
	silent bool // its traffic gives no samples
}

type inFlight struct {
	sent, crossed, arrives time.Duration
	server                 int
}

// link is a shaper that follows an Estimator, a modem and a path. Its senders fill
// the shaper, within a window that suits the estimate.
type link struct {
	*capacity.Estimator
	download bool
	capacity func(now time.Duration) float64
	rtt      func(now time.Duration) time.Duration
	demand   func(now time.Duration) float64       // nil is without end
	reverse  func(now time.Duration) time.Duration // the other direction's queue
	servers  []*server

	now              time.Duration
	random           *rand.Rand
	tokens, progress float64
	modem, path      []inFlight
	window           float64
	sent, arrived    uint64

	carried, offered float64 // since the last call of run
	delays           []time.Duration
}

func steady[T float64 | time.Duration](v T) func(time.Duration) T {
	return func(time.Duration) T { return v }
}

// from is before until a time, and then after.
func from[T float64 | time.Duration](at time.Duration, before, after T) func(time.Duration) T {
	return func(now time.Duration) T {
		if now < at {
			return before
		}
		return after
	}
}

func newLink(download bool, bytesPerSecond float64) *link {
	return &link{
		Estimator: capacity.New(download), download: download, capacity: steady(bytesPerSecond), rtt: steady(40 * ms),
		reverse: steady(time.Duration(0)), servers: []*server{{tick: ms}}, random: rand.New(rand.NewPCG(1, 2)), window: 10,
	}
}

// run goes on until a time, and returns the part of the capacity that was used and
// the 95th percentile of the modem's delay meanwhile.
func (l *link) run(until time.Duration) (use float64, p95 time.Duration) {
	l.carried, l.offered, l.delays = 0, 0, []time.Duration{0}
	for l.now < until {
		l.now += step
		l.send()
		l.cross()
		l.arrive()
		if l.now%turn == 0 {
			l.turn()
		}
	}
	slices.Sort(l.delays)
	return l.carried / l.offered, l.delays[len(l.delays)*95/100]
}

func (l *link) send() {
	rate := 1000 * mbit
	if l.Rate() != 0 {
		rate = max(float64(l.Rate()), mbit/16)
		l.window = min(l.window, max(rate*(l.rtt(l.now)+l.reverse(l.now)+2*l.Target()).Seconds()/packet, 2))
	}
	rate = float64(l.ShaperRate(marker.Rate(rate)))
	if l.demand != nil {
		rate = min(rate, l.demand(l.now))
	}
	l.tokens = min(l.tokens+rate*step.Seconds(), packet+rate*step.Seconds())
	for ; l.tokens >= packet && float64(len(l.modem)+len(l.path)) < l.window; l.tokens -= packet {
		l.modem = append(l.modem, inFlight{sent: l.now, server: int(l.sent / packet % uint64(len(l.servers)))})
		l.sent += packet
	}
}

func (l *link) cross() {
	bytes := l.capacity(l.now) * step.Seconds()
	l.offered += bytes
	for l.progress += bytes; len(l.modem) > 0 && l.progress >= packet; l.progress -= packet {
		p := l.modem[0]
		p.crossed, p.arrives = l.now, l.now+l.rtt(l.now)+l.reverse(l.now)
		l.modem, l.path = l.modem[1:], append(l.path, p)
		l.carried, l.delays = l.carried+packet, append(l.delays, l.now-p.sent)
	}
	if len(l.modem) == 0 {
		l.progress = 0
	}
}

func address(i int) netip.Addr { return netip.AddrFrom4([4]byte{192, 0, 2, byte(i + 1)}) }

func (l *link) arrive() {
	for ; len(l.path) > 0 && l.path[0].arrives <= l.now; l.path = l.path[1:] {
		p := l.path[0]
		l.arrived, l.window = l.arrived+packet, l.window+1
		s := l.servers[p.server]
		if s.silent {
			continue
		}
		if s.gauge == nil {
			s.gauge = l.NewGauge(l.rtt(l.now))
		}
		rtt := l.now - p.sent + time.Duration(l.random.Int64N(int64(ms)))
		back := l.rtt(l.now)/2 + l.reverse(l.now) // from the far end to the router
		if l.download {
			back = rtt - back
		}
		if s.extra != nil {
			if rtt += s.extra(l.now); l.download {
				back += s.extra(l.now)
			}
		}
		var tsval capacity.Timestamp
		if s.tick != 0 {
			tsval = capacity.Timestamp{Value: 1<<32 - 2000 + uint32((l.now-back)/s.tick), At: l.now}
		}
		l.Report(l.now.Truncate(turn)+turn, address(p.server), l.Measure(s.gauge, l.now, rtt, tsval), capacity.Answer)
	}
}

func (l *link) turn() {
	for i, s := range l.servers {
		share := l.Throughput()/marker.Rate(len(l.servers)) + 1
		l.Carry(capacity.Flow{Peer: address(i), Gauge: s.gauge, Rate: share, Share: share})
	}
	if l.download {
		l.Step(l.now, l.arrived, capacity.Follow)
	} else {
		l.Step(l.now, l.sent, capacity.Follow)
	}
}
