package conditioner

import (
	"encoding/binary"
	"slices"
	"testing"

	"acns/protocol"
)

const (
	uploadScale = 7
	// wide is the window field of both ends: about 6 MB.
	wide                     = 50_000
	clientFirst, serverFirst = 1000, 900_000_000
)

// upload is a scripted connection whose client sends.
type upload struct {
	*rig
	pair        pair
	syn, answer segment
	sent        uint32
}

func (r *rig) upload(n int) *upload {
	options := slices.Concat(mssOption(fullSegment), scaleOption(uploadScale), sackPermitted)
	return &upload{
		rig: r, pair: pairOf(n, false), sent: clientFirst + 1,
		syn:    segment{flags: protocol.SYN, seq: clientFirst, window: wide, options: options},
		answer: segment{flags: protocol.SYN | protocol.ACK, seq: serverFirst, ack: clientFirst + 1, window: wide, options: options},
	}
}

func (u *upload) open() *upload {
	u.send(u.pair, egress, u.syn)
	u.send(u.pair, ingress, u.answer)
	u.data(0)
	return u
}

// data sends the next bytes, and returns what ACKs them.
func (u *upload) data(n uint32) segment {
	u.send(u.pair, egress, segment{flags: protocol.ACK, seq: u.sent, ack: u.answer.seq + 1, window: wide, payload: n})
	u.sent += n
	return segment{flags: protocol.ACK, seq: u.answer.seq + 1, ack: u.sent, window: wide}
}

// steered sends a segment, and reports whether its ACK's window is lowered.
func (u *upload) steered(options ...byte) bool {
	ack := u.data(1000)
	ack.options = options
	window, _ := u.send(u.pair, ingress, ack)
	return window != wide
}

func dataAck(n uint32) []byte { return binary.BigEndian.AppendUint32([]byte{30, 8, 0x20, 1}, n) }

func TestWhatCannotBeSteeredIsLeftAlone(t *testing.T) {
	md5, ao, join := filledOption(19, 18), filledOption(29, 16), append([]byte{30, 12, 0x10}, make([]byte, 9)...)
	opensWith := func(option []byte) func(*upload) {
		return func(u *upload) {
			u.syn.options = slices.Concat(u.syn.options, option)
			u.answer.options = u.syn.options
			for dir, s := range []segment{egress: u.syn, ingress: u.answer} {
				if window, _ := u.send(u.pair, direction(dir), s); window != wide {
					u.Errorf("the window of a SYN became %d", window)
				}
			}
		}
	}
	for name, c := range map[string]struct {
		script func(*upload)
		want   state
	}{
		"MD5":               {opensWith(md5), signed},
		"TCP-AO":            {opensWith(ao), signed},
		"a second subflow":  {opensWith(join), multipath},
		"malformed options": {opensWith([]byte{3, 9}), malformed},
		"no handshake":      {func(*upload) {}, midstream},
		"no SYN":            {func(u *upload) { u.send(u.pair, ingress, u.answer) }, midstream},
		"no SYN-ACK":        {func(u *upload) { u.send(u.pair, egress, u.syn) }, oneWay},
		"unseen data": {func(u *upload) {
			u.open().send(u.pair, ingress, segment{flags: protocol.ACK, ack: u.sent + firstWindow + 5000})
		}, oneWay},
		"a stray SYN": {func(u *upload) { u.open().send(u.pair, egress, segment{flags: protocol.SYN, seq: 5e8}) }, oneWay},
		"ACNS": {func(u *upload) {
			u.syn.flags |= protocol.TCPCMT | protocol.ECE | protocol.CWR
			u.answer.flags |= protocol.TCPCMT | protocol.ECE
			opensWith(nil)(u)
		}, acns},
		"a key that is set later": {func(u *upload) {
			if u.open().steered(md5...) {
				u.Error("a signed segment was changed")
			}
		}, signed},
		"the first subflow of two": {func(u *upload) {
			if !u.open().steered(dataAck(7000)...) || !u.steered(dataAck(8000)...) || u.steered(dataAck(20_000)...) {
				u.Error("MPTCP is not steered for just as long as it has one path")
			}
		}, multipath},
		// The client may take either, as when a server falls back on SYN cookies.
		"two different SYN-ACKs": {func(u *upload) {
			u.send(u.pair, egress, u.syn)
			u.send(u.pair, ingress, u.answer)
			u.answer.seq, u.answer.options = serverFirst+77, mssOption(fullSegment)
			u.open()
		}, twoAnswers},
		"a sender that ignores its window": {func(u *upload) {
			for u.open(); u.sent < clientFirst+3*firstWindow; {
				u.data(fullSegment)
			}
		}, steerable},
	} {
		t.Run(name, func(t *testing.T) {
			u := newRig(t, 64).upload(0)
			u.sides[ingress].AckStride = 1 << 20
			c.script(u)
			for i := range 20 {
				if u.steered() {
					t.Fatalf("ACK %d was changed", i)
				}
			}
			if e := u.entry(u.pair); state(e.State) != c.want || c.want != acns && e.whyNotSteered(egress) == "" {
				t.Errorf("the state is %d (%q), want %d", e.State, e.whyNotSteered(egress), c.want)
			}
		})
	}
}

func TestSteeringOutlastsOddities(t *testing.T) {
	for name, script := range map[string]func(*upload){
		"an offer of ACNS that is declined": func(u *upload) {
			u.syn.flags |= protocol.TCPCMT | protocol.ECE | protocol.CWR
			u.open()
		},
		"options that a firewall has blanked": func(u *upload) {
			u.syn.options = slices.Concat(slices.Repeat([]byte{1}, 26), u.syn.options)
			u.open()
		},
		// Each of these is what two processors leave behind that have packets of one flow at once.
		"a sequence number that has stepped back": func(u *upload) {
			ack := u.open().data(3 * fullSegment)
			u.entry(u.pair).Flows[egress].Sent.Value -= 2 * fullSegment
			u.send(u.pair, ingress, ack)
		},
		"the same, while the receiver's window closes and opens": func(u *upload) {
			ack := u.open().data(3 * fullSegment)
			u.entry(u.pair).Flows[egress].Sent.Value -= 2 * fullSegment
			closed := ack
			closed.window = 0
			u.send(u.pair, ingress, closed)
			u.send(u.pair, ingress, ack)
		},
		"an edge that has stepped back": func(u *upload) {
			f := &u.open().entry(u.pair).Flows[egress]
			room := f.Edge - u.sent
			f.Edge -= 2 * fullSegment
			for range room / 1000 {
				u.data(1000)
			}
		},
		"a stray reset": func(u *upload) { u.open().send(u.pair, ingress, segment{flags: protocol.RST}) },
		"a stray SYN-ACK": func(u *upload) {
			u.open().send(u.pair, ingress, segment{flags: protocol.SYN | protocol.ACK, seq: serverFirst + 1e8, ack: u.sent})
		},
		"probes that a closed window takes in": func(u *upload) {
			for u.open(); u.sent < clientFirst+firstWindow+10; {
				ack := u.data(1)
				ack.window = 0
				u.send(u.pair, ingress, ack)
			}
			u.send(u.pair, ingress, u.data(0))
		},
	} {
		t.Run(name, func(t *testing.T) {
			u := newRig(t, 64).upload(0)
			script(u)
			if e := u.entry(u.pair); !u.steered() || e.Closed || e.whyNotSteered(ingress) != "" {
				t.Errorf("not steered: %q, %+v", e.whyNotSteered(egress), e)
			}
		})
	}
}

func TestAWindowOpensBySteps(t *testing.T) {
	u := newRig(t, 64).upload(0).open()
	u.entry(u.pair).Flows[egress].Window = 1 << 20
	last := uint32(firstWindow)
	for range 400 {
		window, _ := u.send(u.pair, ingress, u.data(fullSegment))
		given := uint32(window) << uploadScale
		if given < last || given > last+3*fullSegment {
			t.Fatalf("one segment took the window from %d to %d", last, given)
		}
		last = given
	}
	if last != 1<<20 {
		t.Errorf("the window got to %d", last)
	}
}

func TestAConnectionOfACrowdBeginsSmallOnlyOnce(t *testing.T) {
	r := newRig(t, 64)
	r.sides[egress].LinkCost, r.sides[ingress].LinkCost = costOf(mbit), costOf(mbit)
	r.upload(0).open()
	u := r.upload(1).open()
	window := func() uint32 {
		field, _ := u.send(u.pair, ingress, u.data(fullSegment))
		return uint32(field) << uploadScale
	}
	if got := window(); got > 5*fullSegment {
		t.Errorf("it began with a window of %d", got)
	}
	of := &Conditioner{program: r.program}
	of.entry(slices.IndexFunc(r.table, func(c bpfConnection) bool { return c.wireKey(egress).Source() == u.pair[egress] }), egress).Release()
	if got := window(); got < firstWindow {
		t.Errorf("after a rest it has a window of %d", got)
	}
}

func TestThinningKeepsNewsAndTheLastACK(t *testing.T) {
	const segments, newsAt = 9, 4
	for name, change := range map[string]func(*segment){
		"nothing":          nil,
		"SACK":             func(s *segment) { s.options = sackBlock },
		"ECN's echo":       func(s *segment) { s.flags |= protocol.ECE },
		"ACNS's echo":      func(s *segment) { s.flags |= protocol.TCPCMT },
		"a smaller window": func(s *segment) { s.window-- },
		"a larger window":  func(s *segment) { s.window++ },
		"data":             func(s *segment) { s.payload = 1 },
		"a FIN":            func(s *segment) { s.flags |= protocol.FIN },
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, 64)
			r.sides[egress].FirstWindow, r.sides[ingress].AckStride = 0, 1<<20
			u := r.upload(0).open()
			var acks []segment
			for range segments {
				acks = append(acks, u.data(fullSegment))
			}
			want := []int{0, segments - 1}
			if change != nil {
				change(&acks[newsAt])
				want = []int{0, newsAt, newsAt + 1, segments - 1} // the end of news is news
			}
			if acks[newsAt].payload > 0 { // it passes, but says nothing about the other direction
				want = []int{0, newsAt, segments - 1}
			}
			var passed []int
			for i, ack := range acks {
				if _, ok := u.send(u.pair, ingress, ack); ok {
					passed = append(passed, i)
				}
			}
			if !slices.Equal(passed, want) || int(r.sides[ingress].Thinned) != segments-len(want) {
				t.Errorf("ACKs %v passed, want %v; %d were counted", passed, want, r.sides[ingress].Thinned)
			}
		})
	}
}

// No segment here acknowledges a whole unit, so a window whose right edge stays would never shrink.
func TestACoarseWindowShrinks(t *testing.T) {
	const scale, from, to, push = 13, 1 << 18, 1 << 15, 8
	for name, payloads := range map[string][]uint32{"by bare ACKs": {0}, "by data": {fullSegment}, "by both": {0, fullSegment, fullSegment}} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, 64)
			r.sides[egress].FirstWindow, r.sides[ingress].FirstWindow = from, 0
			u := r.upload(0)
			u.answer.options = slices.Concat(mssOption(fullSegment), scaleOption(scale), sackPermitted)
			ack := u.open().data(fullSegment)
			latest, _ := u.forward(u.pair, ingress, ack)
			r.entry(u.pair).Flows[egress].Window = to
			for i, seq := 0, ack.seq; i < 2*from/fullSegment; i++ {
				next := u.data(fullSegment)
				ack.seq, ack.payload, ack.flags = seq, payloads[i%len(payloads)], protocol.ACK|push
				if out, passed := u.forward(u.pair, ingress, ack); passed {
					latest = out
				}
				seq, ack = ack.end(), next
			}
			if window := uint32(latest.window) << scale; window > to+1<<scale {
				t.Errorf("the window is %d, want %d", window, to)
			}
		})
	}
}

func TestTheLeastWindowHoldsASegmentOfTheSenders(t *testing.T) {
	for _, c := range []struct{ mtu, sender, receiver, want uint32 }{
		{1280, 1460, 1460, 1460},
		{1500, 8960, 8960, 8960},
		{1500, 1460, 8960, 1460},
		{1500, 536, 8960, 1460}, // a sender's own MSS says only what it can receive
		{1500, 1460, 536, 536},
	} {
		u := newRig(t, 64).upload(0)
		u.sides[egress].Mtu, u.sides[ingress].Mtu = c.mtu, c.mtu
		u.syn.options, u.answer.options = mssOption(c.sender), mssOption(c.receiver)
		u.open().entry(u.pair).Flows[egress].Window = 1
		var window uint16
		for range 100 {
			window, _ = u.send(u.pair, ingress, u.data(500))
		}
		if uint32(window) != c.want {
			t.Errorf("%+v: the window is %d", c, window)
		}
	}
}

func TestTheLeastWindowHoldsTheLargestSegmentSeen(t *testing.T) {
	for _, c := range []struct {
		mtu, receiver, payload uint32
		options                []byte
		want                   uint16
	}{
		{1500, 536, 1460, nil, 1460},
		{1500, 536, 1448, timestamps, 1460}, // an MSS counts options
		{3000, 8960, 2900, nil, 2900},
		{1500, 536, 3000, nil, 536}, // several that a device has merged
	} {
		u := newRig(t, 64).upload(0)
		u.sides[egress].Mtu = c.mtu
		u.syn.options, u.answer.options = mssOption(fullSegment), mssOption(c.receiver)
		u.open().send(u.pair, egress, segment{flags: protocol.ACK, seq: u.sent, ack: serverFirst + 1, window: wide, options: c.options, payload: c.payload})
		u.sent += c.payload
		u.entry(u.pair).Flows[egress].Window = 1
		var window uint16
		for range 100 {
			window, _ = u.send(u.pair, ingress, u.data(500))
		}
		if window != c.want {
			t.Errorf("%+v: the window is %d", c, window)
		}
	}
}
