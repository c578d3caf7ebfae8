package conditioner

import (
	"encoding/binary"
	"slices"
	"testing"

	"acns/protocol"
)

// options is what a plain reading of a header's options finds.
type options struct {
	count                   int // padding included
	malformed, signed, join bool
	sack                    bool
	mss                     uint16
	scale                   uint8
	tsval, tsecr            uint32
	dataAck                 []byte
}

func readOptions(b []byte) options {
	o := options{mss: 536}
	for ; len(b) > 0 && b[0] != 0; o.count++ {
		if b[0] == 1 {
			b = b[1:]
			continue
		}
		if len(b) < 2 || b[1] < 2 || int(b[1]) > len(b) {
			o.malformed = true
			break
		}
		o.take(b[0], b[2:b[1]])
		b = b[b[1]:]
	}
	return o
}

func (o *options) take(kind byte, body []byte) {
	if want, fixed := map[byte]int{2: 2, 3: 1, 8: 8}[kind]; fixed && len(body) != want {
		o.malformed = true
		return
	}
	switch kind {
	case 2:
		o.mss = max(binary.BigEndian.Uint16(body), 64)
	case 3:
		o.scale = min(body[0], 14)
	case 4:
		o.sack = true
	case 8:
		o.tsval, o.tsecr = binary.BigEndian.Uint32(body), binary.BigEndian.Uint32(body[4:])
	case 19, 29:
		o.signed = true
	case 30:
		if len(body) < 2 {
			return
		}
		o.join = o.join || body[0]>>4 == 1
		if end := 6 + 2*int(body[1]&2); body[0]>>4 == 2 && body[1]&1 != 0 && len(body) >= end {
			o.dataAck = body[end-4 : end]
		}
	}
}

func (o *options) state() state {
	switch {
	case o.signed:
		return signed
	case o.join:
		return multipath
	case o.malformed:
		return malformed
	}
	return opening
}

func FuzzOptions(f *testing.F) {
	for _, seed := range [][]byte{
		nil, timestamps, sackBlock, slices.Concat(mssOption(1400), sackPermitted, timestamps, scaleOption(9)),
		scaleOption(200), mssOption(0), filledOption(19, 18), filledOption(29, 16), filledOption(254, 40), {30, 4, 0x10, 0},
		dataAck(0x01020304), {30, 12, 0x20, 3, 1, 2, 3, 4, 5, 6, 7, 8}, {30, 8, 0x20, 3, 1, 2, 3, 4}, {30, 3, 0x10},
		{1, 1, 1, 2}, {2, 0}, {2, 1}, {8, 40}, {2, 3, 5}, {0, 19, 2}, slices.Repeat([]byte{1}, 40), slices.Repeat(sackPermitted, 20),
		append(slices.Repeat(sackPermitted, 19), 19, 2), {1, 1, 8, 10, 1, 2, 3, 4, 5, 6, 7, 8},
	} {
		f.Add(seed, len(seed)%3 == 0)
	}
	f.Fuzz(func(t *testing.T, b []byte, ipv6 bool) {
		b = slices.Concat(b, make([]byte, -len(b)&3))
		b = b[:min(len(b), 40)]
		want := readOptions(b)
		u := newRig(t, 64).upload(0)
		u.pair = pairOf(0, ipv6)
		window, _ := u.send(u.pair, egress, segment{flags: protocol.SYN, window: wide, options: b})
		e := u.entry(u.pair)
		if (window != wide) != (state(e.State) == opening) {
			t.Fatalf("in state %d the window became %d", e.State, window)
		}
		// The program may give up on more options than any sender uses.
		if want.count > 16 && want.state() != state(e.State) && state(e.State) != opening {
			return
		}
		if state(e.State) != want.state() {
			t.Fatalf("the state is %d, want %d", e.State, want.state())
		}
		if want.state() != opening {
			return
		}
		if f := e.Flows[ingress]; f.Segment != want.mss || e.Scale[ingress] != want.scale || e.Sack != want.sack {
			t.Fatalf("a SYN gave %+v, want %+v", e, want)
		}

		u.open().send(u.pair, egress, segment{flags: protocol.ACK, seq: u.sent, ack: serverFirst + 1, options: b, payload: 1})
		var distance uint16
		if want.dataAck != nil {
			distance = uint16((binary.BigEndian.Uint32(want.dataAck)-(serverFirst+1))/512) | 1
		}
		if f := e.Flows[egress]; f.Tsval.Value != want.tsval || f.Tsecr.Value != want.tsecr || e.Flows[ingress].DataAckDistance != distance {
			t.Fatalf("a segment gave %+v, want %+v", e, want)
		}
	})
}
