package media

import (
	"math/rand/v2"
	"time"

	"acns/marker"
)

const (
	framesPerSecond = 30
	// FrameInterval is the time between two frames of a call.
	FrameInterval = time.Second / framesPerSecond

	// maxPieceBytes is the payload at which browsers cut a frame, so that a packet
	// fits any tunnel.
	maxPieceBytes = 1200
	// keyFrameSize is a key frame's size in ordinary frames. A live encoder caps it at a
	// few, since the frame must cross the link before the next can be shown.
	keyFrameSize = 4
	// sizeSpread is how far a frame may lie from the size that was aimed at, as a part of
	// it. It gives a deviation of 15%, so a frame differs from the last by a packet or two.
	sizeSpread = 0.26
	// repayFrames is the frames over which the encoder makes up for bytes too many or too
	// few. In half a second it has repaid most of a key frame.
	repayFrames = framesPerSecond / 2
	// leastFrameSize is the part of an ordinary frame that even an encoder in debt sends.
	leastFrameSize = 0.25
	// repairWindow is the latest pieces that a sender keeps and a receiver asks for. That
	// is 4 s at 2.5 Mbit/s, so a key frame is wanted before they run out.
	repairWindow = 1024
)

// Piece is the part of a frame that one packet carries. All its fields have a fixed size.
type Piece struct {
	Packet        uint32 // counts all that is sent, repairs too
	Number        uint32 // counts the pieces; a repair keeps it
	Frame         uint32
	Captured      time.Duration
	Bytes         uint16
	Index, OfMany uint16 // its place among the pieces of its frame
	Key           bool   // the frame needs none before it
}

// Encoder makes frames of the sizes that a live video encoder would, and repeats the
// pieces that a receiver misses. Repairs come out of the same rate as frames.
type Encoder struct {
	random                  *rand.Rand
	frames, pieces, packets uint32  // so far
	debt                    float64 // bytes sent beyond the rate
	keyWanted               bool
	latest                  [repairWindow]Piece // by Number
}

// NewEncoder returns an encoder whose first frame is a key frame. The seed decides how
// the sizes vary.
func NewEncoder(seed uint64) *Encoder {
	return &Encoder{random: rand.New(rand.NewPCG(seed, 0)), keyWanted: true}
}

// WantKey makes the next frame a key frame.
func (e *Encoder) WantKey() { e.keyWanted = true }

// Encode returns the pieces, of equal size, of the frame that is captured now.
func (e *Encoder) Encode(now time.Duration, rate marker.Rate) []Piece {
	ordinary := float64(rate) / framesPerSecond
	size := max(ordinary-e.debt/repayFrames, ordinary*leastFrameSize) * (1 + sizeSpread*(2*e.random.Float64()-1))
	if e.keyWanted {
		size = ordinary * keyFrameSize
	}
	e.debt += size - ordinary
	pieces := make([]Piece, 1+int(size)/maxPieceBytes)
	for i := range pieces {
		pieces[i] = e.send(Piece{
			Number: e.pieces, Frame: e.frames, Captured: now, Key: e.keyWanted,
			Bytes: uint16(int(size) / len(pieces)), Index: uint16(i), OfMany: uint16(len(pieces)),
		})
		e.pieces++
	}
	e.frames, e.keyWanted = e.frames+1, false
	return pieces
}

func (e *Encoder) send(p Piece) Piece {
	p.Packet = e.packets
	e.packets++
	e.latest[p.Number%repairWindow] = p
	return p
}

// Repair returns a piece to send again, if it is still kept and its latest copy is not
// on its way. Missed is its Number, and heard the latest Packet that the receiver had
// when it asked, both in the 16 bits that RTCP has for them.
func (e *Encoder) Repair(missed, heard uint16) (Piece, bool) {
	p := e.latest[missed%repairWindow]
	if p.OfMany == 0 || uint16(p.Number) != missed || int16(heard-uint16(p.Packet)) < 0 {
		return Piece{}, false
	}
	e.debt += float64(p.Bytes)
	return e.send(p), true
}
