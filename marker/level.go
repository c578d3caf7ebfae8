package marker

const (
	// A level averages over the bytes of 1/levelHz seconds, and over no fewer
	// than levelPackets packets.
	levelHz      = 64
	levelPackets = 16
	// fullPacket is the size of an Ethernet frame, the unit of a short queue.
	fullPacket = 1514
	// maxRatio bounds how far over its share a flow is taken to be, and with
	// that the gain of the control loop.
	maxRatio = 2 * One
	// maxLevel, two terabits a second, keeps the products of levels within 64 bits.
	maxLevel = 1<<38 - 1
)

// level estimates the rate that one unit of stake is worth: the water level
// of max-min fairness. It needs no list of flows. Each packet pulls the level
// towards its own flow's rate per stake, in proportion to its size. The pull
// downwards is weak and bounded, so flows that want less than their share
// hardly count, and what they leave goes to the others.
type level struct {
	value uint64 // bytes a second for a stake of One, in 1/256
	top   uint64 // the highest sample of this epoch
	bytes uint64 // of this epoch
}

// observe takes a packet of a flow that gets sample bytes a second for each
// unit of stake, out of total among all that share this level.
func (l *level) observe(sample uint64, size uint32, total Rate) {
	sample <<= 8
	window := max(uint64(total)/levelHz, levelPackets*max(uint64(size), fullPacket))
	pull := (uint64(size) << 20) / window // at most 1<<16
	switch {
	case l.value == 0:
		l.value = sample
	case sample > l.value:
		l.value += (sample - l.value) >> 4 * pull >> 16
	default:
		l.value -= min((l.value-sample)/2, l.value/8) >> 4 * pull >> 16
	}

	// When the flows that set the level have left, the weak pull is too slow.
	l.top = max(l.top, sample)
	l.bytes += uint64(size)
	if l.bytes >= 2*window {
		if l.top < l.value/2 {
			l.value = l.top
		}
		l.top, l.bytes = 0, 0
	}
}

// worth returns the rate that a stake is worth, at least 1.
func (l *level) worth(stake Ratio) Rate { return Rate(max(l.value>>8*uint64(stake)>>16, 1)) }

// perStake returns a rate for each unit of stake.
func perStake(rate Rate, stake Ratio) uint64 { return min(uint64(rate)<<16/uint64(stake), maxLevel) }
