package media

import (
	"maps"
	"slices"
	"time"
)

const (
	// keyPatience is how long a receiver waits for repairs before it asks for a key
	// frame, and then for that frame. It is Chromium's wait for a frame.
	keyPatience = 3 * time.Second

	// WebRTC's statistics call the time between two frames a freeze if it is at least
	// freezeFactor times the mean of the last freezeMemory, and freezeMargin above that mean.
	freezeFactor = 3
	freezeMemory = 30
	freezeMargin = 150 * time.Millisecond
)

// Decoder is the receiver of a call. It shows a frame as soon as that is whole and the
// one before has been shown, or at once if it is a key frame. The zero Decoder is ready.
type Decoder struct {
	nextPiece, nextFrame uint32
	missing              []uint32 // the Numbers below nextPiece that have not come, in order
	waiting              map[uint32]frame
	keyAsked             time.Duration
	shown                []frame
	arrivals             []arrival
}

type frame struct {
	captured, shown time.Duration
	bytes, lacks    int // lacks counts pieces
}

type arrival struct {
	at     time.Duration
	packet uint32
}

// Receive takes a piece that has arrived, and reports whether it was new.
func (d *Decoder) Receive(now time.Duration, p Piece) bool {
	d.arrivals = append(d.arrivals, arrival{now, p.Packet})
	if !d.tickOff(p.Number) || p.Frame < d.nextFrame {
		return false
	}
	if d.waiting == nil {
		d.waiting = map[uint32]frame{}
	}
	f, begun := d.waiting[p.Frame]
	if !begun {
		f = frame{captured: p.Captured, lacks: int(p.OfMany)}
	}
	f.bytes, f.lacks = f.bytes+int(p.Bytes), f.lacks-1
	d.waiting[p.Frame] = f
	if p.Key && f.lacks == 0 {
		d.nextFrame = p.Frame
		maps.DeleteFunc(d.waiting, func(n uint32, _ frame) bool { return n < p.Frame })
		d.missing = slices.DeleteFunc(d.missing, func(n uint32) bool { return n < p.Number })
	}
	d.show(now)
	return true
}

// tickOff notes that a piece has come, and reports whether it was still awaited.
func (d *Decoder) tickOff(number uint32) bool {
	if number < d.nextPiece {
		i, awaited := slices.BinarySearch(d.missing, number)
		if awaited {
			d.missing = slices.Delete(d.missing, i, i+1)
		}
		return awaited
	}
	for ; d.nextPiece < number; d.nextPiece++ {
		d.missing = append(d.missing, d.nextPiece)
	}
	d.nextPiece++
	d.missing = slices.DeleteFunc(d.missing, func(n uint32) bool { return number-n >= repairWindow })
	return true
}

func (d *Decoder) show(now time.Duration) {
	for {
		f, begun := d.waiting[d.nextFrame]
		if !begun || f.lacks > 0 {
			return
		}
		f.shown = now
		d.shown = append(d.shown, f)
		delete(d.waiting, d.nextFrame)
		d.nextFrame++
	}
}

// Missing returns the Numbers of the pieces to ask for, in the 16 bits that RTCP has.
func (d *Decoder) Missing() []uint16 {
	numbers := make([]uint16, len(d.missing))
	for i, n := range d.missing {
		numbers[i] = uint16(n)
	}
	return numbers
}

// AskForKey reports whether to ask for a key frame now, and notes it if so.
func (d *Decoder) AskForKey(now time.Duration) bool {
	since := d.keyAsked
	if n := len(d.shown); n > 0 {
		since = max(since, d.shown[n-1].shown)
	}
	if now-since < keyPatience {
		return false
	}
	d.keyAsked = now
	return true
}

// Packets returns how many were due during a span, by their numbers, and how many of
// those never came. A packet counts as lost even if a repair made up for it.
func (d *Decoder) Packets(during Span) (due, lost int64) {
	var first, end uint32
	for _, a := range d.arrivals {
		if a.at < during.From {
			first = max(first, a.packet+1)
		}
		if a.at < during.To {
			end = max(end, a.packet+1)
		}
	}
	due = max(0, int64(end)-int64(first))
	lost = due
	for _, a := range d.arrivals {
		if first <= a.packet && a.packet < end {
			lost--
		}
	}
	return due, lost
}

// Picture returns what was shown during a span. A freeze that the span's end cuts off
// counts with the time it had, and a call that never had a picture was frozen throughout.
func (d *Decoder) Picture(during Span) Picture {
	if len(d.shown) == 0 {
		return Picture{Frozen: during.length()}
	}
	p := Picture{Frozen: lateStart(d.shown[0].shown, during)}
	var bytes int
	for i, f := range d.shown {
		if during.holds(f.shown) {
			bytes += f.bytes
			p.FrameDelays = append(p.FrameDelays, f.shown-f.captured)
		}
		onScreen := Span{f.shown, during.To}
		if i+1 < len(d.shown) {
			onScreen.To = d.shown[i+1].shown
		}
		usual := FrameInterval
		if n := min(i, freezeMemory); n > 0 {
			usual = (f.shown - d.shown[i-n].shown) / time.Duration(n)
		}
		if onScreen.length() >= max(freezeFactor*usual, usual+freezeMargin) {
			p.Frozen += onScreen.overlap(during)
		}
	}
	p.Rate = perSecond(float64(bytes), during.length())
	return p
}
