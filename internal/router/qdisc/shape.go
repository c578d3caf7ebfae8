package qdisc

import (
	"math"

	"github.com/mdlayher/netlink"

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
	// Express adds a FIFO that is served first; see ExpressPriority.
	Express bool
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
func (s Shape) single(link Link) (node, error) {
	params := make([]byte, sizeofTBFParams)
	ae := netlink.NewAttributeEncoder()
	putRate(ae, params, tbfRate64, s.Rate, s.Framing)
	ae.Uint32(tbfBurst, s.burst(link))
	// TBF splits an aggregate only if it exceeds a bucket, so a second bucket
	// that never runs dry sets the size.
	if largest := s.largest(link); largest < aggregateBytes {
		putRate(ae, params[sizeofRateSpec:], tbfPeakRate64, unlimited, marker.Framing{})
		ae.Uint32(tbfPeakBurst, largest)
	}
	root, err := s.root(link, ae, params)
	root.holdsRate = true
	return root, err
}

// root completes the TBF qdisc whose rates are in ae and params.
func (s Shape) root(link Link, ae *netlink.AttributeEncoder, params []byte) (node, error) {
	native.PutUint32(params[2*sizeofRateSpec:], s.Limit(link))
	ae.Bytes(tbfParams, params)
	options, err := ae.Encode()
	// A rate's own overhead has no sign.
	shorten := min(s.Framing.Overhead, 0)
	return node{Kind: "tbf", Handle: shaperHandle, Parent: parentRoot, Options: options, index: link.Index, lengthen: shorten}, err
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

// putRate fills a struct tc_ratespec, and adds the option wide if the rate
// does not fit in it.
func putRate(ae *netlink.AttributeEncoder, spec []byte, wide uint16, rate marker.Rate, f marker.Framing) {
	rate = kernelRate(rate, f.Cells)
	spec[1] = linkLayerEthernet
	if f.Cells == marker.ATM {
		spec[1] = linkLayerATM
	}
	native.PutUint16(spec[2:], uint16(max(f.Overhead, 0)))
	native.PutUint16(spec[6:], f.MinFrame)
	native.PutUint32(spec[8:], uint32(min(rate, math.MaxUint32)))
	if rate > math.MaxUint32 {
		ae.Uint64(wide, uint64(rate))
	}
}

func (n node) isShaper() bool { return n.Kind == "tbf" && n.Handle == shaperHandle }
