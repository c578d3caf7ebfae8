package nfqueue

import (
	"cmp"
	"encoding/binary"

	nfqueue "github.com/florianl/go-nfqueue/v2"
	"golang.org/x/sys/unix"

	"acns/internal/sys/nlsock"
)

// Messages and attributes of linux/netfilter/nfnetlink_queue.h. They are
// handled here, in place, because go-nfqueue allocates and makes three system
// calls for each packet.
const (
	msgPacket       = unix.NFNL_SUBSYS_QUEUE << 8
	msgVerdict      = unix.NFNL_SUBSYS_QUEUE<<8 | 1
	msgConfig       = unix.NFNL_SUBSYS_QUEUE<<8 | 2
	msgVerdictBatch = unix.NFNL_SUBSYS_QUEUE<<8 | 3

	attrPacketHeader  = 1
	attrVerdictHeader = 2
	attrMark          = 3
	attrInDevice      = 5
	attrOutDevice     = 6
	attrInPort        = 7
	attrOutPort       = 8
	attrPayload       = 10
	attrFullLength    = 13
	attrPriority      = 21

	attrTypeMask = 0x3fff
	headersLen   = unix.NLMSG_HDRLEN + 4 // netlink's and netfilter's
	// maxVerdictLen is the length of a verdict with a mark.
	maxVerdictLen = headersLen + 12 + 8
)

var (
	native = binary.NativeEndian
	be     = binary.BigEndian
)

// queued is a packet that awaits a verdict.
type queued struct {
	id       uint32
	mark     uint32
	priority uint32 // zero before Linux 5.18
	// The interfaces that it came and will leave by, or zero. In a bridge's
	// hooks they are the ports.
	in, out int
	length  uint32 // of the whole IP packet; zero if head is all of it
	head    []byte // its first bytes, within the message
}

// parse reads one message into p, and reports whether it was a packet. If the
// message is damaged after the packet's id, p is left without a head, so that
// it still gets its verdict.
func (p *queued) parse(msg []byte) (isPacket bool) {
	*p = queued{}
	if len(msg) < headersLen || native.Uint16(msg[4:]) != msgPacket {
		return false
	}
	for b := msg[headersLen:]; len(b) >= unix.NLA_HDRLEN; {
		size, typ := int(native.Uint16(b)), native.Uint16(b[2:])&attrTypeMask
		if size < unix.NLA_HDRLEN || size > len(b) {
			p.head = nil
			break
		}
		if value := b[unix.NLA_HDRLEN:size]; len(value) >= 4 {
			switch typ {
			case attrPacketHeader:
				p.id, isPacket = be.Uint32(value), true
			case attrMark:
				p.mark = be.Uint32(value)
			case attrInDevice:
				p.in = cmp.Or(p.in, int(be.Uint32(value)))
			case attrOutDevice:
				p.out = cmp.Or(p.out, int(be.Uint32(value)))
			case attrInPort:
				p.in = int(be.Uint32(value))
			case attrOutPort:
				p.out = int(be.Uint32(value))
			case attrPriority:
				p.priority = be.Uint32(value)
			case attrFullLength:
				p.length = be.Uint32(value)
			case attrPayload:
				p.head = value
			}
		}
		b = b[min((size+3)&^3, len(b)):]
	}
	return isPacket
}

// verdicts builds the answer to a batch of packets. They must be added in the
// order of their arrival, which the kernel then keeps. A run of packets that
// pass unchanged takes one message.
type verdicts struct {
	queue   uint16
	buf     []byte
	inRun   bool
	lastRun uint32 // id of the run's last packet
}

func (v *verdicts) pass(id uint32) { v.inRun, v.lastRun = true, id }

func (v *verdicts) drop(id uint32) {
	v.endRun()
	v.add(msgVerdict, nfqueue.NfDrop, id, 0)
}

// mark passes a packet with a new mark, which is not zero.
func (v *verdicts) mark(id, mark uint32) {
	v.endRun()
	v.add(msgVerdict, nfqueue.NfAccept, id, mark)
}

// probe asks for an acknowledgement, which joins the packets in the socket.
func (v *verdicts) probe() { v.buf = appendProbe(v.buf) }

func appendProbe(b []byte) []byte { return appendHeaders(b, unix.NLMSG_NOOP, unix.NLM_F_ACK, 0) }

// outcome returns the error number that a message reports, which is zero in an
// acknowledgement, or false if it is neither.
func outcome(msg []byte) (unix.Errno, bool) {
	if len(msg) < unix.NLMSG_HDRLEN+4 || native.Uint16(msg[4:]) != unix.NLMSG_ERROR {
		return 0, false
	}
	return unix.Errno(-native.Uint32(msg[unix.NLMSG_HDRLEN:])), true
}

func isAck(msg []byte) bool {
	errno, ok := outcome(msg)
	return ok && errno == 0
}

// take returns the messages, which are valid until the next verdict is added.
func (v *verdicts) take() []byte {
	v.endRun()
	b := v.buf
	v.buf = v.buf[:0]
	return b
}

func (v *verdicts) endRun() {
	if v.inRun {
		v.inRun = false
		v.add(msgVerdictBatch, nfqueue.NfAccept, v.lastRun, 0)
	}
}

func (v *verdicts) add(typ uint16, verdict, id, mark uint32) {
	start := len(v.buf)
	b := appendHeaders(v.buf, typ, 0, v.queue)
	b = be.AppendUint32(be.AppendUint32(nlsock.AppendHead(b, attrVerdictHeader, 8), verdict), id)
	if mark != 0 {
		b = be.AppendUint32(nlsock.AppendHead(b, attrMark, 4), mark)
	}
	native.PutUint32(b[start:], uint32(len(b)-start))
	v.buf = b
}

// appendHeaders starts a request. Its length is that of the headers alone.
func appendHeaders(b []byte, typ, flags, queue uint16) []byte {
	b = native.AppendUint32(b, headersLen)
	b = native.AppendUint16(native.AppendUint16(b, typ), unix.NLM_F_REQUEST|flags)
	b = native.AppendUint64(b, 0) // sequence number and port
	return be.AppendUint16(append(b, unix.AF_UNSPEC, unix.NFNETLINK_V0), queue)
}
