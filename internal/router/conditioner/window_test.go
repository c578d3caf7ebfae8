package conditioner

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"acns/protocol"
)

// trial is one connection between two model peers, through the real programs.
// Its arrays are by the direction in which a peer sends.
type trial struct {
	*rig
	random *rand.Rand
	pair   pair
	entry  *bpfConnection
	peers  [2]*peer
	// On their way to the router, and from it.
	arriving, leaving [2][]segment
	loss, disorder    float64
	resumed           bool // after a restart, so some ACKs pass whole and the MSS is unknown
	witnesses         [2]witness
	seen              map[string]int // how often each rule had something to judge
}

// witness is what has left the router in one direction.
type witness struct {
	sent, edge uint32
	furthest   uint32  // the edge, with those of overtaken ACKs
	latest     segment // as it arrived: the latest that was not overtaken
	given      uint16  // and the window that it left with
}

func TestWindowsKeepTheRulesOfTCP(t *testing.T) {
	r, seen := newRig(t, 64), map[string]int{}
	for seed := range uint64(300) {
		t.Run(fmt.Sprint(seed), func(t *testing.T) {
			random := rand.New(rand.NewPCG(seed, 0))
			r.TB, r.hung = t, false
			r.now = r.now.Truncate(tickWrap) + 2*tickWrap - time.Duration(random.Int64N(int64(time.Second)))
			// The second connection has the ports of the first, which may not have ended.
			for _, steps := range []int{random.IntN(1000), 100_000} {
				tr := &trial{
					rig: r, random: random, pair: pairOf(int(seed), seed%2 == 0), peers: [2]*peer{newPeer(random), newPeer(random)},
					loss: 0.03 * float64(random.IntN(3)), disorder: 0.05 * float64(random.IntN(3)), seen: seen,
				}
				tr.open(direction(random.IntN(2)))
				if !tr.transfer(steps) && steps > 1000 {
					t.Fatalf("the transfer is stuck: %+v, %+v", tr.peers[0], tr.peers[1])
				}
			}
		})
	}
	for _, rule := range []string{"lowered", "thinned", "dropped", "repeated", "overtaken", "duplicate", "update", "lapsed", "ordered", "closed"} {
		if seen[rule] < 50 {
			t.Errorf("too few segments were %s: %v", rule, seen)
		}
	}
}

func (tr *trial) chance(p float64) bool { return tr.random.Float64() < p }

// open shakes hands, through losses on either side of the router.
func (tr *trial) open(dir direction) {
	back := dir.opposite()
	client, server := tr.peers[dir], tr.peers[back]
	syn := client.syn()
	server.agree(client)
	client.agree(server)
	answer := server.syn()
	answer.flags |= protocol.ACK
	if tr.chance(0.3) { // Fast Open
		syn.payload = min(client.last-client.next, 500) - 1
		client.next += syn.payload
	}
	tr.witnesses[dir] = witness{sent: client.first, edge: server.first + 1, furthest: server.first + 1, latest: segment{ack: server.first + 1}}
	tr.witnesses[back] = witness{sent: server.first, edge: client.first + 1, furthest: client.first + 1, latest: segment{ack: client.first + 1}}
	for heard := false; ; syn.payload = 0 {
		tr.now += time.Duration(tr.random.Int64N(int64(50 * ms)))
		tr.sides[dir].FirstWindow, tr.sides[back].FirstWindow = tr.someWindow(), tr.someWindow()
		out, _ := tr.cross(dir, syn)
		if tr.chance(0.2) {
			continue
		}
		if !heard {
			heard, server.expected = true, syn.seq+1+syn.payload*uint32(tr.random.IntN(2))
			server.edge, server.edgeFrom, server.offeredEdge = server.first+1+uint32(out.window), syn.seq, server.expected+uint32(answer.window)
		}
		if answer.ack = server.expected; tr.chance(0.2) {
			continue
		}
		if out, _ = tr.cross(back, answer); !tr.chance(0.2) {
			client.expected, client.offeredEdge = answer.seq+1, answer.seq+1+uint32(syn.window)
			client.unacked, client.edge, client.edgeFrom = answer.ack, answer.ack+uint32(out.window), answer.seq
			break
		}
	}
	tr.arriving[dir], tr.entry = []segment{client.ack()}, tr.rig.entry(tr.pair)
}

func (tr *trial) someWindow() uint32 {
	if tr.chance(0.1) {
		return 0
	}
	return 1 + tr.random.Uint32N(1<<(8+tr.random.IntN(14)))
}

// transfer lets things happen at random, and reports whether all data arrived.
func (tr *trial) transfer(steps int) bool {
	for range steps {
		tr.now += time.Duration(tr.random.Int64N(int64(ms)))
		tr.step(direction(tr.random.IntN(2)))
		if c := tr.entry; state(c.State) != steerable || c.Flows[0].IgnoresWindow || c.Flows[1].IgnoresWindow {
			tr.Fatalf("steering has ended: %q, %q", c.whyNotSteered(egress), c.whyNotSteered(ingress))
		}
		if tr.peers[0].unacked == tr.peers[0].last && tr.peers[1].unacked == tr.peers[1].last {
			return true
		}
	}
	return false
}

func (tr *trial) step(dir direction) {
	back := dir.opposite()
	p := tr.peers[dir]
	switch n := tr.random.IntN(100); {
	case n < 20:
		if s, ok := p.data(p.next, p.edge); ok {
			tr.arriving[dir] = append(tr.arriving[dir], s)
		}
	case n < 55:
		if s, ok := tr.take(&tr.arriving[dir]); ok {
			if out, passed := tr.cross(dir, s); passed {
				tr.leaving[dir] = append(tr.leaving[dir], out)
			}
		}
	case n < 90:
		if s, ok := tr.take(&tr.leaving[back]); ok && p.receive(s, tr.peers[back].scale) {
			tr.arriving[dir] = append(tr.arriving[dir], p.ack())
		}
	case n < 93:
		tr.arriving[dir] = append(tr.arriving[dir], p.timeout())
	case n < 94:
		p.resize()
		tr.arriving[dir] = append(tr.arriving[dir], p.ack())
	case n < 95:
		p.echoes = tr.random.IntN(3)
	default:
		tr.order(dir)
	}
}

// order does what acnsd might, and much that it would not.
func (tr *trial) order(dir direction) {
	switch n := tr.random.IntN(20); {
	case n < 12:
		tr.entry.Flows[dir].Window = tr.someWindow()
	case n < 13:
		tr.entry.Flows[dir].Window = openWindow
	case n < 15:
		tr.sides[dir].FirstWindow = tr.someWindow()
	case n < 18:
		tr.sides[dir].AckStride = tr.someWindow()
	default:
		if tr.hung = n == 18 && !tr.hung; tr.hung {
			tr.now += lease + ms
		}
	}
}

// take plays a wire that loses, repeats and reorders.
func (tr *trial) take(wire *[]segment) (segment, bool) {
	if len(*wire) == 0 {
		return segment{}, false
	}
	i := 0
	if tr.chance(tr.disorder) {
		i = tr.random.IntN(len(*wire))
	}
	s := (*wire)[i]
	if !tr.chance(tr.disorder / 4) {
		*wire = slices.Delete(*wire, i, i+1)
	}
	return s, !tr.chance(tr.loss)
}

// cross takes a segment through the router, and judges what becomes of it.
func (tr *trial) cross(dir direction, in segment) (out segment, passed bool) {
	out, passed = tr.forward(tr.pair, dir, in)
	w, keptAck := &tr.witnesses[dir], passed && out.ack == in.ack
	if !in.has(protocol.ACK) {
		in.ack = w.latest.ack
	}
	rule := func(name string, applies, holds bool) {
		if !applies {
			return
		}
		if tr.seen[name]++; !holds {
			tr.Fatalf("%s: %+v left with %d (%v) at scale %d, after %+v", name, in, out.window, passed, tr.peers[dir].scale, *w)
		}
	}
	outstanding := after(tr.witnesses[dir.opposite()].sent, in.ack)
	if !keptAck {
		rule("thinned", true, outstanding && tr.mayThin(dir, in))
		rule("dropped", !passed, in.payload == 0)
		rule("repeated", passed, w.isRepeatedBy(out))
		w.sent = later(w.sent, in.end())
		return out, passed
	}

	scale := tr.peers[dir].scale
	if in.has(protocol.SYN) {
		scale = 0
	}
	offered, given, unit := uint32(in.window)<<scale, uint32(out.window)<<scale, uint32(1)<<scale
	segment := tr.leastWindow(dir)
	rule("lowered", given != offered, given < offered && given >= segment)
	rule("closed", offered == 0, given == 0)
	rule("edge", given != offered, !after(w.edge, in.ack+given))
	furthest := w.furthest
	w.sent, w.furthest = later(w.sent, in.end()), later(furthest, in.ack+given)
	if after(w.latest.ack, in.ack) {
		rule("overtaken", w.given != w.latest.window, after(furthest+unit, in.ack+given))
		return out, true
	}

	repeats := in.ack == w.latest.ack && in.end() == in.seq && outstanding && !w.latest.has(protocol.SYN)
	rule("duplicate", repeats && in.window == w.latest.window, out.window == w.given)
	rule("update", repeats && in.window != w.latest.window && given != offered, out.window != w.given)
	if advances := in.ack != w.latest.ack && !in.has(protocol.SYN); advances && !tr.resumed {
		order, steered := tr.entry.Flows[dir.opposite()].Window, tr.sides[dir.opposite()].FirstWindow != 0
		rule("lapsed", tr.hung || !steered || order == openWindow, given == offered)
		most := later(furthest, in.ack+max(order, segment)) + unit
		rule("ordered", !tr.hung && steered && order != 0 && order != openWindow, after(most, in.ack+given))
	}
	w.edge, w.latest, w.given = later(w.edge, in.ack+given), in, out.window
	return out, true
}

// leastWindow returns the segment that the windows in one direction must hold.
func (tr *trial) leastWindow(dir direction) uint32 {
	if tr.resumed {
		return min(tr.peers[dir].mss, fullSegment)
	}
	return min(tr.peers[dir].mss, max(tr.peers[dir.opposite()].mss, fullSegment))
}

// mayThin reports whether a sender may go without a segment's ACK, if another follows.
func (tr *trial) mayThin(dir direction, s segment) bool {
	return !tr.hung && tr.peers[dir].sack && tr.witnesses[dir].isNoNews(s)
}

// isRepeatedBy reports whether a segment is data with the latest ACK and its window.
func (w *witness) isRepeatedBy(s segment) bool {
	return s.payload > 0 && s.ack == w.latest.ack && s.window == w.given
}

// isNoNews reports whether an ACK only moves the number on. A receiver's
// wider window is no news to a sender that is held below it.
func (w *witness) isNoNews(s segment) bool {
	sameWindow := s.window == w.latest.window || s.window > w.latest.window && w.given < w.latest.window
	return after(s.ack, w.latest.ack) && sameWindow && isPlain(s) && isPlain(w.latest)
}

// isPlain reports whether a segment says nothing of the other direction but its ACK and its window.
func isPlain(s segment) bool {
	return s.flags == protocol.ACK && (len(s.options) == 0 || slices.Equal(s.options, timestamps))
}
