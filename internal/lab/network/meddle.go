package network

import (
	"time"

	"acns/internal/lab/frame"
	"acns/marker"
	"acns/protocol"
)

// Meddler plays a middlebox. It may rewrite the Ethernet frame in place, and
// returns false to drop it. It runs on the line's thread and must not block or
// keep data. Now is the time since the line started.
type Meddler func(now time.Duration, data []byte) (pass bool)

// Meddle returns a Meddler that shows fn the TCP and UDP packets.
func Meddle(fn func(frame.Frame) (pass bool)) Meddler {
	return func(_ time.Duration, data []byte) bool {
		f, ok := frame.Parse(data)
		return !ok || fn(f)
	}
}

// ClearECN zeroes the ECN field of every packet.
func ClearECN() Meddler {
	return Meddle(func(f frame.Frame) bool { f.SetECN(protocol.NotECT); return true })
}

// ClearIPCMT zeroes IP-CMT.
func ClearIPCMT() Meddler {
	return Meddle(func(f frame.Frame) bool { f.ClearIPCMT(); return true })
}

// ClearTCPCMT zeroes TCP-CMT.
func ClearTCPCMT() Meddler {
	return Meddle(func(f frame.Frame) bool { f.SetFlags(f.Flags() &^ protocol.TCPCMT); return true })
}

func carriesCMT(f frame.Frame) bool { return f.Bits().CMT || f.Flags()&protocol.TCPCMT != 0 }

// DropSYN drops SYNs and SYN-ACKs that carry either CMT bit.
func DropSYN() Meddler {
	return Meddle(func(f frame.Frame) bool { return f.Flags()&protocol.SYN == 0 || !carriesCMT(f) })
}

// DropData lets the handshake through, and drops all later segments that carry
// either CMT bit.
func DropData() Meddler {
	return Meddle(func(f frame.Frame) bool { return f.Flags()&protocol.SYN != 0 || !carriesCMT(f) })
}

// drain models a queue that empties at a fixed rate.
type drain struct {
	rate  marker.Rate
	empty time.Duration // when the queue will be empty
}

func (d *drain) timeOf(bytes int) time.Duration {
	return time.Duration(bytes) * time.Second / time.Duration(d.rate)
}

func (d *drain) wait(now time.Duration) time.Duration { return max(0, d.empty-now) }

func (d *drain) add(now time.Duration, bytes int) { d.empty = max(d.empty, now) + d.timeOf(bytes) }

// Police drops what exceeds a token bucket, and queues nothing. The Meddler
// has state, so it serves one direction of one wire.
func Police(rate marker.Rate, burst uint32) Meddler {
	bucket := drain{rate: rate}
	return func(now time.Duration, data []byte) bool {
		if bucket.wait(now)+bucket.timeOf(len(data)) > bucket.timeOf(int(burst)) {
			return false
		}
		bucket.add(now, len(data))
		return true
	}
}

// MarkCE makes a plain ECN router (RFC 3168) of the FIFO that follows it and
// drains at rate. A packet that would wait longer than threshold gets CE, or is
// dropped if it is not ECN-capable. The Meddler serves one direction of one
// wire.
func MarkCE(rate marker.Rate, threshold time.Duration, buffer uint32) Meddler {
	queue := drain{rate: rate}
	return func(now time.Duration, data []byte) bool {
		wait := queue.wait(now)
		if wait+queue.timeOf(len(data)) > queue.timeOf(int(buffer)) {
			return false
		}
		if f, ok := frame.Parse(data); ok && wait > threshold {
			if f.Bits().ECN == protocol.NotECT {
				return false
			}
			f.SetECN(protocol.CE)
		}
		queue.add(now, len(data))
		return true
	}
}
