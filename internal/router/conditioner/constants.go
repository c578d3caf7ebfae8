package conditioner

//go:generate go run acns/bpf/constgen -o bpf/constants_gen.h direction=DIRECTION_ state=STATE_ ways noOpener tickShift longTickShift lease costScale smallPacket usualSegment openWindow listed hurry certainRoot lanesHandle classWord expressLane bulkLane laneLimit smallBurst
//go:generate ../../../scripts/bpf2go -target bpfel,bpfeb -type connection -type flow -output-stem conditioner bpf bpf/conditioner.c

import (
	"math"
	"time"

	"acns/internal/router/qdisc"
)

// direction is the way that a packet crosses the interface.
type direction uint8

const (
	egress direction = iota
	ingress
)

func (d direction) opposite() direction { return d ^ 1 }

// state says whether a connection can be steered, or why not.
type state uint8

const (
	notTCP state = iota
	midstream
	opening
	steerable
	acns
	signed
	multipath
	oneWay
	malformed
	twoAnswers
)

//nolint:unused // constgen reads some of them for the program alone
const (
	// ways is how many connections of one hash value the table holds.
	ways = 4
	// noOpener is in place of a direction if a connection's SYN was missed.
	noOpener = 2
	// The program's times count ticks of about a microsecond, or long ones of
	// about a millisecond.
	tickShift     = 10
	longTickShift = 20
	// lease is how long the program follows orders that are not renewed. Windows
	// that stand still do no harm, whereas opened ones take long to shrink again.
	lease = time.Second
	// A rate is ordered as a cost: the nanoseconds of one byte, times costScale.
	costScale = 256
	// smallPacket is the most bytes of the link for a packet of a call or a game.
	smallPacket = 600
	// usualSegment is the payload of a full segment on Ethernet.
	usualSegment = 1460
	// openWindow orders that a flow get its receiver's own window.
	openWindow = 1 << 30
	// listed is a flow's count of unlisted bytes while acnsd follows it.
	listed = math.MaxUint8
	// hurry is a FlowOrder's Hurry, beside its lane.
	hurry = 1 << 7
	// certainRoot is the square root of a chance of one.
	certainRoot = math.MaxUint8

	// smallBurst is how far a light flow's small packets may run ahead of its rate.
	smallBurst = 100 * time.Millisecond

	lanesHandle = qdisc.LanesHandle
	classWord   = qdisc.ClassWord
	expressLane = uint32(qdisc.ExpressLane)
	bulkLane    = uint32(qdisc.BulkLane)
	laneLimit   = qdisc.LaneLimit
)
