package media

import (
	"math"
	"slices"
	"testing"
	"time"

	"acns/marker"
)

const (
	ms                = time.Millisecond
	mbit  marker.Rate = 125_000
	delay             = 20 * ms
)

func near(got, want, part float64) bool { return math.Abs(got-want) <= part*want }

// call plays 10 s at 2 Mbit/s over a path that loses what it is told to. The receiver's
// requests reach the sender by the next frame.
func call(repairs bool, loses func(now time.Duration, p Piece) bool) *Decoder {
	e, d := NewEncoder(1), new(Decoder)
	var heard uint16
	for now := time.Duration(0); now < 10*time.Second; now += FrameInterval {
		var pieces []Piece
		for _, n := range d.Missing() {
			if p, ok := e.Repair(n, heard); ok && repairs {
				pieces = append(pieces, p)
			}
		}
		if d.AskForKey(now) {
			e.WantKey()
		}
		for _, p := range append(pieces, e.Encode(now, 2*mbit)...) {
			if !loses(now, p) {
				d.Receive(now+delay, p)
				heard = uint16(p.Packet)
			}
		}
	}
	return d
}

var afterASecond = Span{time.Second, 10 * time.Second}

func TestFramesVaryAndKeepToTheRate(t *testing.T) {
	e := NewEncoder(1)
	var sizes []int
	total := 0
	for i := range 10 * framesPerSecond {
		size := 0
		for _, p := range e.Encode(0, 2*mbit) {
			if size += int(p.Bytes); p.Bytes > maxPieceBytes || p.Key != (i == 0) {
				t.Fatalf("frame %d has the piece %+v", i, p)
			}
		}
		sizes, total = append(sizes, size), total+size
	}
	later := sizes[framesPerSecond:]
	if !near(float64(total), 10*float64(2*mbit), 0.01) || sizes[0] < 2*slices.Max(later) || slices.Max(later) < slices.Min(later)*3/2 {
		t.Errorf("%d bytes in all, in frames of %v", total, sizes)
	}
}

func TestACleanCallShowsEveryFrame(t *testing.T) {
	d := call(true, func(time.Duration, Piece) bool { return false })
	p := d.Picture(afterASecond)
	due, lost := d.Packets(afterASecond)
	if !near(float64(p.Rate), float64(2*mbit), 0.02) || p.Frozen != 0 || len(p.FrameDelays) != 270 || slices.Max(p.FrameDelays) != delay || due < 1800 || lost != 0 {
		t.Errorf("%d of %d lost, and the picture %+v", lost, due, p)
	}
}

func TestRepairsHideLossAndComeOutOfTheRate(t *testing.T) {
	d := call(true, func(_ time.Duration, p Piece) bool { return p.Packet%10 == 9 })
	p := d.Picture(afterASecond)
	due, lost := d.Packets(afterASecond)
	if !near(float64(lost), 0.1*float64(due), 0.02) || p.Frozen != 0 || !near(float64(p.Rate), 0.9*float64(2*mbit), 0.02) || slices.Max(p.FrameDelays) < delay+FrameInterval {
		t.Errorf("%d of %d lost, and the picture %+v", lost, due, p)
	}
}

func TestOnlyALongGapIsAFreeze(t *testing.T) {
	for outage, want := range map[time.Duration]time.Duration{90 * ms: 0, 490 * ms: 17 * FrameInterval, time.Hour: 5 * time.Second} {
		d := call(true, func(now time.Duration, _ Piece) bool { return Span{5 * time.Second, 5*time.Second + outage}.holds(now) })
		if got := d.Picture(afterASecond).Frozen; (got - want).Abs() > FrameInterval {
			t.Errorf("an outage of %v freezes the picture for %v, want %v", outage, got, want)
		}
	}
	if got := new(Decoder).Picture(afterASecond); got.Frozen != 9*time.Second || got.Rate != 0 {
		t.Errorf("a call without a frame has the picture %+v", got)
	}
}

func TestALongWaitForTheFirstFrameIsAFreeze(t *testing.T) {
	for first, want := range map[time.Duration]time.Duration{2 * time.Second: 0, 9900 * ms: 8900 * ms} {
		var d Decoder
		for n := uint32(0); first+time.Duration(n)*FrameInterval < afterASecond.To; n++ {
			d.Receive(first+time.Duration(n)*FrameInterval, Piece{Number: n, Frame: n, OfMany: 1})
		}
		if got := d.Picture(afterASecond).Frozen; got != want {
			t.Errorf("with a first frame at %v it was frozen for %v, want %v", first, got, want)
		}
	}
}

func TestAKeyFrameEndsAFreezeThatNoRepairDoes(t *testing.T) {
	d := call(false, func(_ time.Duration, p Piece) bool { return p.Number == 500 })
	if got := d.Picture(afterASecond).Frozen; (got-keyPatience).Abs() > 2*FrameInterval || len(d.Missing()) > 0 {
		t.Errorf("frozen for %v, and still asking for %v", got, d.Missing())
	}
}

func TestAPieceIsNotRepairedWhileACopyIsOnItsWay(t *testing.T) {
	e := NewEncoder(1)
	pieces := e.Encode(0, mbit)
	last := uint16(len(pieces) - 1)
	repair, ok := e.Repair(0, last)
	if !ok || repair.Number != 0 || repair.Packet != uint32(len(pieces)) {
		t.Fatalf("the repair is %+v, %t", repair, ok)
	}
	if _, ok := e.Repair(0, last); ok {
		t.Error("the same request was answered twice")
	}
	if _, ok := e.Repair(0, last+2); !ok {
		t.Error("a repair that was lost too was not sent again")
	}
	if _, ok := e.Repair(repairWindow, last+9); ok {
		t.Error("a piece that was never sent was repaired")
	}
	var d Decoder
	if !d.Receive(0, pieces[0]) || d.Receive(0, repair) {
		t.Error("a piece must be new once, and only once")
	}
}
