package marker

const (
	// A crowd averages over this many packets.
	crowdPackets = 128
	// The default target gains a packet for each flowsPerPacket flows beyond
	// fewFlows, up to maxFlows.
	fewFlows       = 4
	flowsPerPacket = 24
	maxFlows       = 196
)

// crowd counts the ACNS flows, in 1/65536. Paced flows arrive at unrelated
// phases, so the more there are, the longer a queue it takes to keep the link busy.
//
// A flow with 1/n of the link has one packet in n, and each of those counts as
// n flows. So the mean over all packets is the number of flows.
type crowd uint64

// observe takes a packet of a flow with the given rate.
func (c *crowd) observe(paced bool, rate, link Rate) {
	*c -= *c / crowdPackets
	if paced {
		*c += crowd(min(uint64(link)/max(uint64(rate), 1), maxFlows) << 16 / crowdPackets)
	}
}

// allowance returns the bytes of queue that the crowd adds to the default target.
func (c crowd) allowance() uint64 {
	return (max(uint64(c), fewFlows<<16) - fewFlows<<16) * fullPacket / flowsPerPacket >> 16
}
