package integration

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"acns/internal/lab/judge"
	"acns/internal/lab/timed"
	"acns/internal/lab/traffic"
	"acns/internal/lab/usage"
)

// A gauge measures some of an interval. It is called when the interval begins,
// and what it returns is called when the interval ends.
type gauge func() (read func(*judge.Interval))

// holds fails the test unless what the gauges measure from now on meets a standard.
func holds(t testing.TB, what string, s judge.Standard, gauges ...gauge) {
	t.Helper()
	if err := verdict(t, what, s, gauges...); err != nil {
		t.Fatalf("%s: %v", what, err)
	}
}

// verdict is holds for a test that expects a failure. Both mark the test as timed.
func verdict(t testing.TB, what string, s judge.Standard, gauges ...gauge) error {
	t.Helper()
	timed.Mark(t)
	defer keepQuiet()()
	table, err := s.Judge(func(yield func(judge.Interval) bool) {
		for yield(measure(gauges)) {
			continue
		}
	})
	t.Logf("%s:\n%s", what, table)
	return err
}

func measure(gauges []gauge) (in judge.Interval) {
	longestStall := usage.WatchStalls()
	defer func() { in.Stall = longestStall() }()
	var reads []func(*judge.Interval)
	for _, begin := range gauges {
		reads = append(reads, begin())
	}
	time.Sleep(judge.Span)
	for _, read := range reads {
		read(&in)
	}
	return in
}

// use gauges what transfers get of a link of so many Mbit/s, against the yardstick.
func use(t testing.TB, mbps float64, transfers ...*traffic.Transfer) gauge {
	t.Helper()
	return useBy(t, mbps, func() int64 { return receivedBy(transfers) })
}

// payloadShare is the part of a full link that TCP over IPv4 delivers.
const payloadShare = 1448.0 / 1514

// useBy is use for any count of bytes.
func useBy(t testing.TB, mbps float64, count func() int64) gauge {
	t.Helper()
	plain := useYardstick(t)
	return func() func(*judge.Interval) {
		start, before, plainBefore := time.Now(), count(), plain.Received()
		return func(in *judge.Interval) {
			bytes, plainBytes, took := count()-before, plain.Received()-plainBefore, time.Since(start)
			used := megabits(bytes, took) / mbps
			in.Use, in.Idle = used/pace(plainBytes, took), max(0, 1-used/payloadShare)
		}
	}
}

func receivedBy(transfers []*traffic.Transfer) (bytes int64) {
	for _, tr := range transfers {
		bytes += tr.Received()
	}
	return bytes
}

// A sender is a transfer whose sending TCP tells what it sees.
type sender interface{ Info() traffic.Info }

// senderDelay gauges what a transfer's sender sees on a path of rigRTT, beyond that. It is
// the bulk lane's queue, which a probe would pass.
func senderDelay(tr sender) gauge {
	return sampledDelay(func() time.Duration { return tr.Info().RTT - rigRTT })
}

// sampledDelay gauges the usual high of a delay that can be read at any moment.
func sampledDelay(sample func() time.Duration) gauge {
	const samples = 12
	return func() func(*judge.Interval) {
		taken := make(chan []time.Duration, 1)
		go func() {
			delays := make([]time.Duration, samples)
			for i := range delays {
				time.Sleep(judge.Span / (samples + 1))
				delays[i] = sample()
			}
			taken <- delays
		}()
		return func(in *judge.Interval) { in.Delay = max(in.Delay, upperQuartile(<-taken)) }
	}
}

// upperQuartile shows a swing that is faster than an interval, which a median
// might not, and yet overlooks one late wakeup.
func upperQuartile(delays []time.Duration) time.Duration {
	slices.Sort(delays)
	return delays[len(delays)*3/4]
}

// resent gauges the segments that a transfer's sender sends again.
func resent(tr sender) gauge {
	return func() func(*judge.Interval) {
		before := tr.Info()
		return func(in *judge.Interval) {
			after := tr.Info()
			in.Sent += int(after.Sent - before.Sent)
			in.Lost += int(after.Retransmits - before.Retransmits)
		}
	}
}

// datagrams gauges a stream's loss, and its delay beyond half of the path's RTT.
// Each reading is of the datagrams sent since the last, but for the newest, which
// may still be on their way.
func datagrams(s *traffic.Stream, rtt time.Duration) gauge {
	const onTheirWay = 200 * time.Millisecond // a later one is lost to a call
	type mark struct {
		at   time.Time
		sent int64
	}
	// No datagram's time and count may fall on different sides of a mark.
	markNow := func() mark {
		for {
			before, _ := s.Counts()
			at := time.Now()
			time.Sleep(time.Millisecond)
			if after, _ := s.Counts(); after == before {
				return mark{at, after}
			}
		}
	}
	from := markNow()
	return func() func(*judge.Interval) {
		marked := make(chan mark, 1)
		time.AfterFunc(judge.Span-onTheirWay, func() { marked <- markNow() })
		return func(in *judge.Interval) {
			to := <-marked
			var delays []time.Duration
			for _, a := range s.Arrivals(from.at) {
				if a.Sent.Before(to.at) {
					delays = append(delays, a.Delay-rtt/2)
				}
			}
			sent := int(to.sent - from.sent)
			in.Sent, in.Lost, from = in.Sent+sent, in.Lost+max(0, sent-len(delays)), to
			if len(delays) == 0 {
				note(in, "no datagram arrived")
				return
			}
			in.Delay = max(in.Delay, upperQuartile(delays))
		}
	}
}

// partOfFirst gauges whether the first transfer's part of all bytes is within bounds.
func partOfFirst(all []*traffic.Transfer, least, most float64) gauge {
	return change(func() [2]int64 { return [2]int64{all[0].Received(), receivedBy(all)} }, func(before, after [2]int64) string {
		part := float64(after[0]-before[0]) / float64(after[1]-before[1])
		return unless(part >= least && part <= most, "the first transfer has %.2f, want %.2f to %.2f", part, least, most)
	})
}

// fairness gauges whether each of some transfers gets an equal part, give or take a third.
func fairness(all []*traffic.Transfer) gauge {
	return change(func() (received []int64) {
		for _, tr := range all {
			received = append(received, tr.Received())
		}
		return received
	}, func(before, after []int64) string {
		var got []int64
		var sum int64
		for i := range all {
			got, sum = append(got, after[i]-before[i]), sum+after[i]-before[i]
		}
		even := sum / int64(len(all))
		return unless(slices.Min(got) >= even*2/3 && slices.Max(got) <= even*4/3, "the transfers got %d bytes", got)
	})
}

// change gauges whatever can be read at both ends of an interval. Amiss says what
// is wrong with the two readings, or "" if nothing is.
func change[Reading any](read func() Reading, amiss func(before, after Reading) string) gauge {
	return func() func(*judge.Interval) {
		before := read()
		return func(in *judge.Interval) { note(in, amiss(before, read())) }
	}
}

// state gauges what must be true at the end of each interval.
func state(amiss func() string) gauge {
	return func() func(*judge.Interval) {
		return func(in *judge.Interval) { note(in, amiss()) }
	}
}

func note(in *judge.Interval, amiss string) {
	if in.Amiss != "" && amiss != "" {
		in.Amiss += "; "
	}
	in.Amiss += amiss
}

func unless(ok bool, format string, args ...any) string {
	if ok {
		return ""
	}
	return fmt.Sprintf(format, args...)
}
