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

	// unlimitedPeak (1 Tbit/s, in bytes a second) never delays a packet.
	unlimitedPeak = 125_000_000_000
	// Room for frames that exceed the MTU: VLAN tags, and what a peer with a
	// standard MTU sends to an interface with a smaller one.
	tagBytes      = 8
	standardFrame = 1514

	linkLayerEthernet = 1
)

// Shape is what to shape a link to.
type Shape struct {
	Rate     marker.Rate
	Buffer   uint32 // bytes; zero suits the rate
	Overhead int    // bytes a packet
}

// Limit returns the size in bytes of the shaper's FIFO on link.
func (s Shape) Limit(link Link) uint32 {
	if s.Buffer != 0 {
		return max(s.Buffer, 2*link.frame())
	}
	return max(uint32(min(s.Rate/buffersPerSecond, maxBufferBytes)), aggregateBytes, 4*link.frame())
}

// node returns the TBF qdisc that gives link this shape.
func (s Shape) node(link Link) (node, error) {
	frame := max(link.frame(), standardFrame)
	params := make([]byte, sizeofTBFParams)
	ae := netlink.NewAttributeEncoder()
	putRate(ae, params, tbfRate64, s.Rate)
	native.PutUint16(params[2:], uint16(s.Overhead))
	native.PutUint32(params[2*sizeofRateSpec:], s.Limit(link))
	burst := max(uint32(min(s.Rate/burstsPerSecond, maxBufferBytes)), minBurstFrames*frame)
	ae.Uint32(tbfBurst, burst)
	// TBF splits an aggregate only if it exceeds a bucket, so a second bucket
	// that never runs dry sets the size. An aggregate as large as the burst
	// would leave nothing to catch up with, and the overhead is charged only
	// once for each. One that exceeds the FIFO would never get in.
	largest := max(min(burst/3*2, s.Limit(link)/2), frame+tagBytes)
	if s.Overhead > 0 {
		largest = frame + tagBytes
	}
	if largest < aggregateBytes && s.Rate < unlimitedPeak {
		putRate(ae, params[sizeofRateSpec:], tbfPeakRate64, unlimitedPeak)
		ae.Uint32(tbfPeakBurst, largest)
	}
	ae.Bytes(tbfParams, params)
	options, err := ae.Encode()
	return node{Kind: "tbf", Handle: shaperHandle, Parent: parentRoot, Options: options, index: link.Index}, err
}

// putRate fills a struct tc_ratespec, and adds the option wide if the rate
// does not fit in it.
func putRate(ae *netlink.AttributeEncoder, spec []byte, wide uint16, rate marker.Rate) {
	spec[1] = linkLayerEthernet
	native.PutUint32(spec[8:], uint32(min(rate, math.MaxUint32)))
	if rate > math.MaxUint32 {
		ae.Uint64(wide, uint64(rate))
	}
}

func (n node) isShaper() bool { return n.Kind == "tbf" && n.Handle == shaperHandle }
