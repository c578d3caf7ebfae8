package network

import (
	"time"

	"acns/internal/lab/capacity"
)

// Modem is one direction of a subscriber's line: a FIFO in front of a link that
// no router can see into.
type Modem struct {
	Capacity capacity.Schedule
	Buffer   uint32 // bytes, as Framing counts them
	Framing  Framing
	// Polices makes Buffer a token bucket. A frame passes at once, or waits for its tokens
	// among Waiting bytes at most, or is dropped.
	Polices bool
	Waiting uint32
	// Bursts, if not zero, holds what has crossed the link and delivers it
	// at these intervals.
	Bursts time.Duration
	// AfterDelay puts the FIFO at the far end of the wire, where a download
	// meets it.
	AfterDelay bool
}

// Framing names how a link counts a frame against its rate.
type Framing string

// The framings. The empty one counts a frame from its Ethernet header on.
const (
	DOCSIS   Framing = "docsis"
	PPPoEPTM Framing = "pppoe-ptm"
	PPPoEATM Framing = "pppoe-atm"
)

const (
	ethernetHeader = 14
	leastFrame     = 64 // of Ethernet, with its check sequence
)

// overhead returns the bytes that the link adds to an IP packet.
func (f Framing) overhead() int {
	switch f {
	case DOCSIS:
		return 18 // Ethernet and its check sequence
	case PPPoEPTM:
		return 30 // those, PPPoE and PPP, and PTM's 4
	case PPPoEATM:
		return 40 // Ethernet, PPPoE and PPP, LLC/SNAP, and AAL5's trailer
	}
	return ethernetHeader
}

// Size returns what an Ethernet frame of so many bytes costs on the link.
func (f Framing) Size(frame int) int {
	size := frame - ethernetHeader + f.overhead()
	switch f {
	case DOCSIS:
		return max(size, leastFrame)
	case PPPoEPTM:
		return size + (size+63)/64 // a byte of synchronisation for every 64
	case PPPoEATM:
		return (size + 47) / 48 * 53 // whole cells
	}
	return size
}

// ModemTick is the time that one ModemSample covers.
const ModemTick = 10 * time.Millisecond

// ModemSample is what a modem did with the frames that came during one tick.
type ModemSample struct {
	Frames, Drops uint32
	Wait          time.Duration // the longest that one of them waited for its turn
	Carried       uint32        // bytes that left during the tick, as the link counts
}

// modemQueue works out when each frame has crossed a Modem. It holds no frames:
// in a FIFO that time is known on arrival.
type modemQueue struct {
	Modem
	curve capacity.Curve
	// booked is the point on the curve up to which frames have the link.
	booked  float64
	samples []ModemSample
}

func newModemQueue(m Modem) *modemQueue { return &modemQueue{Modem: m, curve: m.Capacity.Curve()} }

// cross returns when a frame that arrives now is delivered, or false if it is
// dropped. Times count from the start of the schedule.
func (q *modemQueue) cross(now time.Duration, frame int) (time.Duration, bool) {
	size, passed := float64(q.Framing.Size(frame)), q.curve.BytesBy(now)
	start := max(q.booked, passed)
	end, ok := q.curve.TimeOf(start + size)
	if !ok || start+size-passed > float64(q.Buffer)+float64(q.Waiting) {
		q.sample(now).Drops++
		return 0, false
	}
	q.booked = start + size
	turn, _ := q.curve.TimeOf(start) // before end, so it comes
	if q.Polices {
		end = now
		if due := start + size - float64(q.Buffer); due > passed {
			end, _ = q.curve.TimeOf(due) // likewise
		}
		turn = end
	}
	s := q.sample(now)
	s.Frames, s.Wait = s.Frames+1, max(s.Wait, turn-now)
	q.sample(end).Carried += uint32(size)
	if q.Bursts > 0 {
		end += q.Bursts - end%q.Bursts
	}
	return end, true
}

func (q *modemQueue) sample(at time.Duration) *ModemSample {
	const longestRun = 2 * time.Hour // later times share the last sample
	i := int(min(at, longestRun) / ModemTick)
	if i >= len(q.samples) {
		q.samples = append(q.samples, make([]ModemSample, i+1-len(q.samples))...)
	}
	return &q.samples[i]
}
