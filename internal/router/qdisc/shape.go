package qdisc

import (
	"math"
	"slices"

	"github.com/vishvananda/netlink/nl"

	"acns/internal/sys/nlsock"
	"acns/marker"
)

// shaperHandle is how acnsd knows its own qdisc, also after a crash.
const shaperHandle uint32 = 0xac5d << 16

const (
	// The burst lets the shaper catch up after a late timer. It passes
	// unqueued, and so lands in the modem's queue: keep it short.
	burstsPerSecond = 1000
	minBurstFrames  = 2

	// The buffer only has to absorb what senders do before they hear a
	// command. It holds at least one aggregate: 64 kB and its segments' headers.
	buffersPerSecond = 10
	aggregateBytes   = 72_000
	maxBufferBytes   = 64 << 20

	// unlimited is a rate at which no packet takes a whole nanosecond, so that
	// the kernel never makes one wait.
	unlimited marker.Rate = 1e15
	// Room for frames that exceed the MTU: VLAN tags, and what a peer with a
	// standard MTU sends to an interface with a smaller one.
	tagBytes      = 8
	standardFrame = 1514
)

// Shape is what to shape a link to.
type Shape struct {
	Rate    marker.Rate
	Buffer  uint32         // bytes; zero suits the rate
	Framing marker.Framing // of frames, which include the interface's own header
	// Express adds a FIFO that is served first, and as many own lanes as OwnLanes says.
	Express  bool
	OwnLanes int
	// Variable says that SetRate will move the rate, which is then no damage to
	// repair. Rate sizes the buffer, and is set only when it changes itself or
	// the shaper is made anew.
	Variable bool
}

// Limit returns the size in bytes of each of the shaper's FIFOs on link.
func (s Shape) Limit(link Link) uint32 {
	if s.Buffer != 0 {
		return max(s.Buffer, 2*link.frame())
	}
	return max(uint32(min(s.Rate/buffersPerSecond, maxBufferBytes)), aggregateBytes, 4*link.frame())
}

// burst returns the bytes that may pass an idle shaper at once.
func (s Shape) burst(link Link) uint32 {
	return max(uint32(min(s.Rate/burstsPerSecond, maxBufferBytes)), minBurstFrames*max(link.frame(), standardFrame))
}

// largest returns the size beyond which an aggregate is split into its
// segments. One as large as the burst would leave nothing to catch up with, and
// one that exceeds the FIFO would never get in. Framing is charged only once
// for each, so it calls for splitting all.
func (s Shape) largest(link Link) uint32 {
	frame := max(link.frame(), standardFrame) + tagBytes
	if f := s.Framing; f.Overhead != 0 || f.Cells == marker.ATM {
		return frame
	}
	return max(min(s.burst(link)/3*2, s.Limit(link)/2), frame)
}

// single returns the TBF qdisc that gives link this shape with one FIFO.
func (s Shape) single(link Link) node {
	rate, wide := rateSpec(nil, s.Rate, s.Framing, nl.TCA_TBF_RATE64)
	params, options := nl.TcTbfQopt{Rate: rate}, slices.Concat(wide, attribute(nl.TCA_TBF_BURST, words(s.burst(link))))
	// TBF splits an aggregate only if it exceeds a bucket, so a second bucket
	// that never runs dry sets the size.
	if largest := s.largest(link); largest < aggregateBytes {
		params.Peakrate, wide = rateSpec(nil, unlimited, marker.Framing{}, nl.TCA_TBF_PRATE64)
		options = slices.Concat(options, wide, attribute(nl.TCA_TBF_PBURST, words(largest)))
	}
	root := s.root(link, params, options)
	root.holdsRate = true
	return root
}

// root completes the TBF qdisc whose rates are in params and options.
func (s Shape) root(link Link, params nl.TcTbfQopt, options []byte) node {
	params.Limit = s.Limit(link)
	options = append(options, attribute(nl.TCA_TBF_PARMS, params.Serialize())...)
	// A rate's own overhead has no sign.
	shorten := min(s.Framing.Overhead, 0)
	return node{Kind: "tbf", Handle: shaperHandle, Parent: parentRoot, Options: options, index: link.Index, lengthen: shorten}
}

// The kernel knows PTM only as a lower rate.
const ptmCell, ptmPayload = 65, 64

// kernelRate returns the rate at which a qdisc must send to fill a link.
func kernelRate(link marker.Rate, cells marker.Cells) marker.Rate {
	if cells == marker.PTM {
		return link * ptmPayload / ptmCell
	}
	return link
}

// linkRate undoes kernelRate.
func linkRate(kernel marker.Rate, cells marker.Cells) marker.Rate {
	if cells == marker.PTM {
		return (kernel*ptmCell + ptmPayload - 1) / ptmPayload
	}
	return kernel
}

// rateSpec encodes a rate. If it does not fit in the struct, the option wide is added to b.
func rateSpec(b []byte, rate marker.Rate, f marker.Framing, wide uint16) (spec nl.TcRateSpec, options []byte) {
	rate = kernelRate(rate, f.Cells)
	spec = nl.TcRateSpec{Linklayer: nl.LINKLAYER_ETHERNET, Overhead: uint16(max(f.Overhead, 0)), Mpu: f.MinFrame, Rate: uint32(min(rate, math.MaxUint32))}
	if f.Cells == marker.ATM {
		spec.Linklayer = nl.LINKLAYER_ATM
	}
	if rate > math.MaxUint32 {
		var value [8]byte
		native.PutUint64(value[:], uint64(rate))
		b = nlsock.AppendAttribute(b, wide, value[:])
	}
	return spec, b
}

func (n node) isShaper() bool { return n.Kind == "tbf" && n.Handle == shaperHandle }
