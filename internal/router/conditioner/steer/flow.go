package steer

import (
	"time"

	"acns/internal/router/conditioner/stopwatch"
	"acns/marker"
)

// Progress is what the router has seen of a flow. Its counters wrap.
type Progress struct {
	Bytes uint32 // of the link
	// The rest is for TCP whose handshake was seen.
	Sent, Acked  stopwatch.Stamp
	Edge         uint32 // the right edge of the window that the sender was given
	ReceiverEdge uint32 // and of the one that the receiver offered
	Allowed      uint32 // the window that its next ACK may carry
	Resent       uint32 // segments
	// TSval is the receiver's TCP timestamp, and TSecr the sender's echo of it.
	TSval, TSecr stopwatch.Stamp
	Finished     bool // the sender has closed
}

// Path is what a TCP flow's handshake showed.
type Path struct {
	SenderSide, ReceiverSide time.Duration // round trips from the router
	Segment                  uint32        // bytes of payload, at most
	WindowUnit               uint32        // bytes
	Timestamps               bool
}

// Kind says what governs a flow.
type Kind uint8

// The kinds.
const (
	Signalled Kind = iota // marks and drops
	Commanded             // ACNS
	Steered               // its receive window
)

const (
	// A rate is averaged over a round trip, within these bounds.
	minRateSpan = 0.040
	maxRateSpan = 0.400
	// A flow is silent after two round trips and a delayed ACK's time without a packet.
	silentAfter = 50 * time.Millisecond
	// startRounds take slow start from ten segments to thousands.
	startRounds = 10
	// lossMemory is how long a retransmission makes a path count as lossy.
	lossMemory = 2 * time.Second
)

// Flow is one direction of a conversation. The caller sets the exported inputs,
// calls Observe, and then Link.Allot, which sets the outputs.
type Flow struct {
	// Inputs.
	Kind  Kind
	Stake marker.Ratio
	Host  *Host // nil when the link is shared by flow

	// Outputs.
	Window uint32      // for a Steered flow
	Share  marker.Rate // what its stake entitles it to
	Limit  marker.Rate // beyond which its packets are to be dropped; zero is none

	path      Path
	last      Progress
	seenAt    time.Duration
	heardAt   time.Duration // when it last sent
	startedAt time.Duration // when it began, or went on after a pause
	lostAt    time.Duration // when it last sent a segment again
	counted   uint32        // Bytes, as the link last saw it
	begun     bool

	bytes, payload, span float64 // decayed sums
	queue                float64 // the mean delay that its packets have met
	roundTrip            roundTrip
	round                round   // under way
	loop                 float64 // the loop time less the queue
	latestLoop           float64 // as measured, queue included
	scatter              float64 // of its samples
	// modest is set while something else than its window limits the flow.
	modest bool
	// unread is set while the program at the receiver does not keep up.
	unread bool
	// opening is set while the window is on its way up to the flow's share.
	opening bool
	window  float64
	// reach is the most that slow start can have made of its first window by now.
	reach float64
	rounding
	// overdue is how long it has kept over its share although the queue was long.
	overdue float64
	claim
}

// NewFlow returns a flow that has just begun to send. The zero Path is for one
// that is not TCP, or whose handshake was not seen.
func NewFlow(path Path) *Flow {
	f := &Flow{path: path, roundTrip: newRoundTrip(path), opening: true, lostAt: -lossMemory}
	f.loop = f.roundTrip.total()
	return f
}

// Rate returns the flow's recent rate.
func (f *Flow) Rate() marker.Rate { return marker.Rate(f.rate()) }

// RTT returns the flow's smoothed round-trip time, queue included.
func (f *Flow) RTT() time.Duration { return duration(f.roundTrip.total()) }

// Silence returns how long the flow has sent nothing.
func (f *Flow) Silence() time.Duration { return f.seenAt - f.heardAt }

// WindowBound reports whether the flow's window is what limits it.
func (f *Flow) WindowBound() bool { return f.hungry() && !f.starting() }

// Obeys reports whether the window that the sender holds is near the one that
// the law wants. One that was opened wider has to be used up first, and one
// with a coarse scale may never get there.
func (f *Flow) Obeys() bool {
	held := f.last.Edge - f.last.Acked.Value
	return f.Kind == Steered && float64(held) <= maxShrink*max(f.window, float64(f.path.Segment*initialSegments)/2)
}

// maxShrink is the most by which a newcomer's boost makes others shrink at once.
const maxShrink = 4

func duration(seconds float64) time.Duration { return time.Duration(seconds * float64(time.Second)) }

func (f *Flow) rate() float64 {
	if f.span == 0 {
		return 0
	}
	return f.bytes / f.span
}

// efficiency is the part of the flow's bytes that is new payload.
func (f *Flow) efficiency() float64 {
	const headers, least = 66, 0.5
	full := float64(f.path.Segment) / float64(f.path.Segment+headers)
	if f.bytes < float64(f.path.Segment) {
		return full
	}
	return min(max(f.payload/f.bytes, least), full)
}

// Silent reports whether the flow has ended or rests.
func (f *Flow) Silent() bool { return f.last.Finished || f.Silence() > 2*f.RTT()+silentAfter }

// Observe takes the flow's progress, and the delay that waits for its packets.
func (f *Flow) Observe(now time.Duration, p Progress, queue time.Duration) {
	if !f.begun {
		f.begun, f.last, f.seenAt, f.heardAt, f.startedAt = true, p, now, now, now
		f.reach = float64(p.Allowed)
		f.window, f.queue, f.counted = float64(p.Allowed), queue.Seconds(), p.Bytes
	}
	elapsed := (now - f.seenAt).Seconds()
	rtt := f.roundTrip.total()
	keep := 1 / (1 + elapsed/min(max(rtt, minRateSpan), maxRateSpan))
	f.bytes = f.bytes*keep + float64(p.Bytes-f.last.Bytes)
	f.payload = f.payload*keep + float64(p.Sent.Value-f.last.Sent.Value)
	f.span = f.span*keep + elapsed
	// Half a round trip back is the middle of the span that a loop time covers.
	f.queue += (queue.Seconds() - f.queue) * elapsed / (elapsed + rtt/2 + 1e-6)
	if p.Bytes != f.last.Bytes {
		if f.Silent() {
			f.resume()
		}
		f.heardAt = now
	}
	if f.path.Segment != 0 {
		if p.Resent != f.last.Resent && !f.unread {
			f.lostAt = now
		}
		f.roundTrip.observe(now, &p, &f.last, f.queue)
		f.timeLoop(now, &p)
		f.reach += float64(p.Acked.Value - f.last.Acked.Value)
		if f.roundTrip.probe(now, f.modest && !f.unread, f.rate(), f.latestLoop) {
			f.loop = max(f.roundTrip.total()-f.queue, minLoop)
		}
	}
	f.last, f.seenAt = p, now
}

// resume starts afresh after a pause, which says nothing about the path.
func (f *Flow) resume() {
	f.round = round{}
	f.roundTrip.senderWatch.Abandon()
	f.modest, f.unread, f.opening, f.startedAt = false, false, true, f.seenAt
}

// starting reports whether the flow is in slow start, as far as can be told.
func (f *Flow) starting() bool { return f.seenAt-f.startedAt < startRounds*duration(f.loop+slackTime) }
