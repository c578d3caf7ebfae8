package capacity_test

import (
	"fmt"
	"net/netip"
	"testing"
	"time"

	"acns/internal/router/capacity"
)

const second = time.Second

func eachDirection(t *testing.T, bytesPerSecond float64, test func(*testing.T, *link)) {
	t.Helper()
	for name, download := range map[string]bool{"upload": false, "download": true} {
		t.Run(name, func(t *testing.T) { test(t, newLink(download, bytesPerSecond)) })
	}
}

// expect runs l until a time.
func expect(t *testing.T, l *link, until time.Duration, leastUse float64, mostDelay time.Duration) {
	t.Helper()
	began := l.now
	if use, delay := l.run(until); use < leastUse || delay > mostDelay {
		t.Errorf("from %v to %v: %.1f%% used with a p95 of %v, want %.0f%% and %v", began, until, 100*use, delay, 100*leastUse, mostDelay)
	}
}

func TestFindsASteadyLink(t *testing.T) {
	for _, c := range []struct {
		rate       float64
		rtt, delay time.Duration
	}{{2, 40 * ms, 25 * ms}, {50, 40 * ms, 12 * ms}, {300, 40 * ms, 12 * ms}, {20, 5 * ms, 12 * ms}, {20, 150 * ms, 25 * ms}} {
		t.Run(fmt.Sprint(c.rate, "mbit/", c.rtt), func(t *testing.T) {
			eachDirection(t, c.rate*mbit, func(t *testing.T, l *link) {
				l.rtt = steady(c.rtt)
				l.run(3*second + 10*c.rtt)
				expect(t, l, 30*second, 0.93, c.delay)
				if got := float64(l.Capacity()) / mbit; got < 0.8*c.rate || got > 1.2*c.rate {
					t.Errorf("the estimate is %.1f Mbit/s", got)
				}
			})
		})
	}
}

func TestFollowsAFallAndARise(t *testing.T) {
	eachDirection(t, 0, func(t *testing.T, l *link) {
		l.capacity = from(5*second, 40*mbit, 10*mbit)
		l.run(6500 * ms)
		expect(t, l, 10*second, 0.9, 20*ms)
		l.capacity = steady(40 * mbit)
		l.run(11 * second)
		expect(t, l, 13*second, 0.9, 20*ms)
	})
}

func TestALongerOrShorterPathIsNoQueue(t *testing.T) {
	for _, tick := range []time.Duration{ms, 0} {
		eachDirection(t, 40*mbit, func(t *testing.T, l *link) {
			l.servers[0].tick = tick
			l.run(3 * second)
			for i, rtt := range []time.Duration{60 * ms, 40 * ms, 20 * ms, 120 * ms, 125 * ms} {
				l.rtt = steady(rtt)
				expect(t, l, time.Duration(18+15*i)*second, 0.88, 25*ms)
			}
		})
	}
}

func TestTheOtherDirectionsQueueIsNotOurs(t *testing.T) {
	eachDirection(t, 20*mbit, func(t *testing.T, l *link) {
		l.run(3 * second)
		l.reverse = func(now time.Duration) time.Duration { return (now - 3*second) / 50 }
		expect(t, l, 8*second, 0.9, 30*ms)
	})
}

func TestOneServerCannotThrottleTheOthers(t *testing.T) {
	growing := func(now time.Duration) time.Duration { return now / 10 }
	for name, others := range map[string][]*server{
		"beside one that gives samples": {{tick: ms}},
		"beside those that give none":   {{silent: true}, {silent: true}},
	} {
		t.Run(name, func(t *testing.T) {
			eachDirection(t, 20*mbit, func(t *testing.T, l *link) {
				l.servers = append([]*server{{tick: ms, extra: growing}}, others...)
				l.run(3 * second)
				if use, _ := l.run(10 * second); use < 0.93 {
					t.Errorf("%.1f%% of the link is used", 100*use)
				}
			})
		})
	}
}

func TestAnOddClockDoesNotHideTheQueue(t *testing.T) {
	for _, tick := range []time.Duration{time.Microsecond, 10 * ms} {
		eachDirection(t, 0, func(t *testing.T, l *link) {
			l.servers[0].tick, l.capacity = tick, from(5*second, 20*mbit, 5*mbit)
			l.run(8 * second)
			expect(t, l, 15*second, 0.88, 25*ms)
		})
	}
}

func TestRestDoesNotLowerTheEstimate(t *testing.T) {
	for name, rest := range map[string]func(*link){
		"idle":               func(l *link) { l.demand = steady(0.0) },
		"light":              func(l *link) { l.demand = steady(mbit / 2) },
		"light, longer path": func(l *link) { l.demand, l.rtt = steady(mbit/2), from(10*second, 40*ms, 70*ms) },
	} {
		t.Run(name, func(t *testing.T) {
			eachDirection(t, 40*mbit, func(t *testing.T, l *link) {
				l.run(4 * second)
				rest(l)
				l.run(2 * time.Minute)
				if got := float64(l.Rate()) / mbit; got < 40 {
					t.Errorf("the rate has fallen to %.1f Mbit/s", got)
				}
			})
		})
	}
}

func TestRecoversFromAnOutage(t *testing.T) {
	eachDirection(t, 40*mbit, func(t *testing.T, l *link) {
		l.run(4 * second)
		l.capacity = from(7*second, 0, 40*mbit)
		l.run(8500 * ms)
		expect(t, l, 12*second, 0.9, 15*ms)
	})
}

func TestWithoutSamplesTheLinkOpens(t *testing.T) {
	eachDirection(t, 0, func(t *testing.T, l *link) {
		l.capacity = from(4*second, 5*mbit, 50*mbit)
		l.run(4 * second)
		l.servers[0].silent = true
		l.run(7 * second)
		if use, _ := l.run(9 * second); use < 0.95 || l.Informed() {
			t.Errorf("%.1f%% of the link is used; informed: %v", 100*use, l.Informed())
		}
	})
}

func TestFIFOKnowsEachWait(t *testing.T) {
	// 10,000 bytes leave each millisecond, and the backlog grows by 5,000.
	var f capacity.FIFO
	for at := time.Duration(0); at <= 200*ms; at += 2 * ms {
		if at < 100*ms || at > 140*ms {
			f.Read(at, uint64(at/ms)*10_000, uint32(at/ms)*5000)
		}
	}
	if wait, known := f.Wait(41*ms, 0); !known || wait != 20500*time.Microsecond {
		t.Errorf("a packet behind 205,000 bytes waited %v, known: %v", wait, known)
	}
	if wait, known := f.Wait(41*ms, 30_000); !known || wait != 23500*time.Microsecond {
		t.Errorf("30,000 further bytes had left after %v, known: %v", wait, known)
	}
	for _, entered := range []time.Duration{80 * ms, 110 * ms, 190 * ms} {
		if wait, known := f.Wait(entered, 0); known {
			t.Errorf("a packet that entered at %v is said to have waited %v, although no reading shows it", entered, wait)
		}
	}
}

func TestOnASlowLinkThePacketThatIsTimedEndsItsBurst(t *testing.T) {
	// Two packets enter between the readings at 8 and 12 ms, and take 12 ms each.
	var f capacity.FIFO
	for at := time.Duration(0); at <= 60*ms; at += 4 * ms {
		var sent, backlog uint32
		if at >= 12*ms {
			sent = min(uint32((at-12*ms)/ms)*packet/12, 2*packet)
			backlog = 2*packet - sent
		}
		f.Read(at, uint64(sent), backlog)
	}
	if wait, known := f.Wait(9*ms, 0); !known || wait != 15*ms {
		t.Errorf("it waited %v, known: %v", wait, known)
	}
}

// Samples that begin in a full modem show only the top of its queue.
func TestASmallDelayOnAnOpenLinkIsTestedOnceItHasLingered(t *testing.T) {
	const rate = 20 * mbit
	e := capacity.New(true)
	for at := turn; e.State() == capacity.Open; at += turn {
		e.Report(time.Hour+at, address(0), capacity.Sample{Delay: 6 * ms, Base: 500 * ms}, capacity.Ping)
		e.Step(time.Hour+at, uint64(rate*at.Seconds()), capacity.Follow)
		if open := e.State() == capacity.Open; !open && at < second || open && at > 2*second {
			t.Fatalf("after %v it is %v", at, e.State())
		}
	}
}

func TestSparseSamplesShowAnUploadsThroughputWithoutPeaks(t *testing.T) {
	const rate, step, probeGap, base = 2_500_000, 4 * time.Millisecond, 20 * time.Millisecond, 40 * time.Millisecond
	e := capacity.New(false)
	for at := step; at < 3*time.Second; at += step {
		now := time.Hour + at
		if at%probeGap == 0 {
			e.Report(now, netip.MustParseAddr("192.0.2.1"), capacity.Sample{Base: base}, capacity.Ping)
		}
		e.Step(now, uint64(rate*at.Seconds()), capacity.Follow)
		if got := float64(e.Throughput()); at > time.Second && (got < 0.95*rate || got > 1.05*rate) {
			t.Fatalf("after %v the throughput is %.0f, want %d", at, got, rate)
		}
	}
}
