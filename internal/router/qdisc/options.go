package qdisc

import (
	"math"

	"github.com/vishvananda/netlink/nl"

	"acns/marker"
)

// Options of the qdiscs that package nl does not name (linux/pkt_sched.h).
const (
	cakeRate64 = 2
	codelLimit = 2 // in codel and fq_codel
	pieLimit   = 2
	fqLimit    = 1 // in fq and fq_pie
	cakeMemory = 10

	tickNanos = 64 // the unit in which the kernel states a burst's duration
)

// bucket is what a qdisc or class says about its speed. It drains at a rate
// between assured and ceiling; a zero ceiling says nothing.
type bucket struct {
	assured, ceiling marker.Rate
	burst            uint32 // bytes
	framing          marker.Framing
}

func (n node) bucket() bucket {
	switch {
	case n.Kind == "tbf" && !n.Class:
		if p := n.option(nl.TCA_TBF_PARMS, nl.SizeofTcTbfQopt); p != nil {
			tbf := nl.DeserializeTcTbfQopt(p)
			b := n.bucketOf(tbf.Rate, nl.TCA_TBF_RATE64, tbf.Buffer)
			b.assured = b.ceiling
			return b
		}
	case n.Kind == "htb" && n.Class:
		if p := n.option(nl.TCA_HTB_PARMS, nl.SizeofTcHtbCopt); p != nil {
			htb := nl.DeserializeTcHtbCopt(p)
			b := n.bucketOf(htb.Ceil, nl.TCA_HTB_CEIL64, htb.Cbuffer)
			b.assured = min(n.bucketOf(htb.Rate, nl.TCA_HTB_RATE64, 0).ceiling, b.ceiling)
			return b
		}
	case n.Kind == "cake" && !n.Class:
		if p := n.option(cakeRate64, 8); p != nil {
			rate := marker.Rate(native.Uint64(p))
			return bucket{assured: rate, ceiling: rate}
		}
	}
	return bucket{}
}

// bucketOf decodes a struct tc_ratespec, which the option wide overrides for
// rates beyond 32 bits.
func (n node) bucketOf(spec nl.TcRateSpec, wide uint16, burstTicks uint32) bucket {
	rate := uint64(spec.Rate)
	if p := n.option(wide, 8); p != nil {
		rate = native.Uint64(p)
	}
	// The kernel rounds the duration down to a tick.
	seconds := (float64(burstTicks) + 1) * tickNanos / 1e9
	b := bucket{
		ceiling: marker.Rate(rate),
		burst:   uint32(min(seconds*float64(rate), math.MaxUint32)),
		framing: marker.Framing{Overhead: int32(spec.Overhead), MinFrame: spec.Mpu},
	}
	if spec.Linklayer == nl.LINKLAYER_ATM {
		b.framing.Cells = marker.ATM
	}
	return b
}

func (n node) isHTBLeaf() bool {
	p := n.option(nl.TCA_HTB_PARMS, nl.SizeofTcHtbCopt)
	return n.Class && n.Kind == "htb" && p != nil && nl.DeserializeTcHtbCopt(p).Level == 0
}

// limit returns how many bytes a qdisc on link holds. A limit in packets
// counts as that many full frames.
func (n node) limit(link Link) uint32 {
	// Too small a guess would make the law drop packets for want of room, and
	// PPP's txqueuelen is 3.
	const usualPackets = 1000
	packets := uint32(max(link.txQueueLen, usualPackets))
	var stated []byte // begins with the limit in packets
	switch n.Kind {
	case "tbf":
		if p := n.option(nl.TCA_TBF_PARMS, nl.SizeofTcTbfQopt); p != nil {
			return nl.DeserializeTcTbfQopt(p).Limit
		}
	case "bfifo":
		if len(n.Options) >= 4 {
			return native.Uint32(n.Options)
		}
	case "cake":
		// It bounds memory, of which packets' bytes are about half.
		const leastDefault = 4 << 20
		if p := n.option(cakeMemory, 4); p != nil && native.Uint32(p) != 0 {
			return native.Uint32(p) / 2
		}
		return leastDefault / 2
	case "", "pfifo_fast", "prio":
		packets = uint32(max(link.txQueueLen, 1))
	case "codel", "fq_codel":
		stated = n.option(codelLimit, 4)
	case "pie":
		stated = n.option(pieLimit, 4)
	case "fq", "fq_pie":
		stated = n.option(fqLimit, 4)
	case "pfifo", "pfifo_head_drop":
		stated = n.Options
	case "netem": // after its latency
		stated = n.Options[min(4, len(n.Options)):]
	case "sfq": // after its quantum and its period
		stated = n.Options[min(8, len(n.Options)):]
	}
	if len(stated) >= 4 {
		packets = native.Uint32(stated)
	}
	return uint32(min(uint64(packets)*uint64(link.frame()), math.MaxUint32))
}
