package nlsock

import (
	"encoding/binary"
	"iter"

	"golang.org/x/sys/unix"
)

// Sequence is the number of every request. The kernel repeats it when it announces the
// change, by which a Subscription leaves acnsd's own out.
const Sequence = 0xac5dac5d

const (
	sequenceAt = 8 // in a message's header
	typeMask   = 0xffff &^ (unix.NLA_F_NESTED | unix.NLA_F_NET_BYTEORDER)
)

var native = binary.NativeEndian

func aligned(n int) int { return (n + unix.NLA_ALIGNTO - 1) &^ (unix.NLA_ALIGNTO - 1) }

// Request is one message or several, as they are being written.
type Request struct {
	buf []byte
	at  int // where the latest message begins
}

// Message begins one, whose body starts with fixed.
func (r *Request) Message(typ, flags uint16, fixed []byte) {
	r.at = len(r.buf)
	r.buf = native.AppendUint16(native.AppendUint16(native.AppendUint32(r.buf, 0), typ), unix.NLM_F_REQUEST|flags)
	r.buf = native.AppendUint32(native.AppendUint32(r.buf, Sequence), 0)
	r.add(fixed)
}

// Attribute adds one to the message.
func (r *Request) Attribute(typ uint16, value []byte) {
	r.buf = AppendAttribute(r.buf, typ, value)
	r.add(nil)
}

// Text adds an attribute that is a string.
func (r *Request) Text(typ uint16, text string) {
	r.buf = append(append(AppendHead(r.buf, typ, len(text)+1), text...), 0)
	r.add(nil)
}

// Nest adds an attribute that holds those which fill adds.
func (r *Request) Nest(typ uint16, fill func()) {
	at := len(r.buf)
	r.Attribute(typ|unix.NLA_F_NESTED, nil)
	fill()
	native.PutUint16(r.buf[at:], uint16(len(r.buf)-at))
}

func (r *Request) add(b []byte) {
	r.buf = pad(append(r.buf, b...))
	native.PutUint32(r.buf[r.at:], uint32(len(r.buf)-r.at))
}

// AppendAttribute encodes an attribute after those in b.
func AppendAttribute(b []byte, typ uint16, value []byte) []byte {
	return pad(append(AppendHead(b, typ, len(value)), value...))
}

// AppendHead begins an attribute. The caller adds size bytes of value, and pads them.
func AppendHead(b []byte, typ uint16, size int) []byte {
	return native.AppendUint16(native.AppendUint16(b, uint16(unix.NLA_HDRLEN+size)), typ)
}

func pad(b []byte) []byte {
	var zeros [unix.NLA_ALIGNTO]byte
	return append(b, zeros[:aligned(len(b))-len(b)]...)
}

// messages yields the header and the body of each whole message in a datagram.
func messages(b []byte) iter.Seq2[unix.NlMsghdr, []byte] {
	return func(yield func(unix.NlMsghdr, []byte) bool) {
		for rest := b; len(rest) >= unix.NLMSG_HDRLEN; {
			h := unix.NlMsghdr{Len: native.Uint32(rest), Type: native.Uint16(rest[4:]), Flags: native.Uint16(rest[6:])}
			if h.Len < unix.NLMSG_HDRLEN || uint64(h.Len) > uint64(len(rest)) || !yield(h, rest[unix.NLMSG_HDRLEN:h.Len]) {
				return
			}
			rest = rest[min(aligned(int(h.Len)), len(rest)):]
		}
	}
}

// Attributes yields the type and the value of each whole attribute. Values are parts of b.
func Attributes(b []byte) iter.Seq2[uint16, []byte] {
	return func(yield func(uint16, []byte) bool) {
		for rest := b; len(rest) >= unix.NLA_HDRLEN; {
			size := int(native.Uint16(rest))
			if size < unix.NLA_HDRLEN || size > len(rest) || !yield(native.Uint16(rest[2:])&typeMask, rest[unix.NLA_HDRLEN:size:size]) {
				return
			}
			rest = rest[min(aligned(size), len(rest)):]
		}
	}
}

// Attribute returns the value of the first attribute of a type, or nil.
func Attribute(b []byte, typ uint16) []byte {
	for t, value := range Attributes(b) {
		if t == typ {
			return value
		}
	}
	return nil
}
