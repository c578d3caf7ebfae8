package endhost

import (
	"math"
	"net/netip"
	"os/exec"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"acns/config"
	"acns/endhost/internal/shim"
	wire "acns/endhost/internal/wiretest"
	"acns/protocol"
)

func TestHostNegotiates(t *testing.T) {
	peerTest(t, func(t *testing.T, r *peerRig) {
		for _, c := range []struct {
			reply protocol.TCPFlags
			mode  Mode
			first protocol.Data
		}{
			{wire.ECE | wire.CMT, ACNS, wire.Request},
			{wire.ECE, ECN, wire.Unasked},
			{0, Plain, protocol.Data{}},
			{wire.CMT, Plain, protocol.Data{}},
			{wire.ECE | wire.CWR | wire.CMT, Plain, protocol.Data{}}, // reflected
		} {
			if syn := r.dial(nil); syn.Flags != wire.Offer || syn.Bits != (protocol.Data{}) {
				t.Fatalf("the SYN has flags %#03x and %+v", syn.Flags, syn.Bits)
			}
			r.reply(wire.SYN | wire.ACK | c.reply)
			if got, mode := r.send().Bits, r.report().Mode; got != c.first || mode != c.mode {
				t.Errorf("after %#03x the connection is %s and sends %+v, want %s and %+v", c.reply, mode, got, c.mode, c.first)
			}
		}
		r.wantEvent("peer_did_not_accept", 4)
	})
}

func TestHostIgnoresAForgedAcceptance(t *testing.T) {
	peerTest(t, func(_ *testing.T, r *peerRig) {
		for _, c := range []struct {
			forged, real protocol.TCPFlags
			mode         Mode
			reason       shim.Reason
		}{
			{wire.Accept, wire.SYN | wire.ACK | wire.ECE, ECN, shim.NotAccepted},
			{wire.SYN | wire.ACK, wire.Accept, ACNS, shim.NoReason},
			{wire.RST | wire.ACK, wire.Accept, ACNS, shim.NoReason},
		} {
			r.dial(nil)
			forged := r.segment(c.forged)
			forged.Ack += 1000
			r.inject(forged)
			r.reply(c.real)
			r.inject(r.segment(c.forged &^ wire.RST))
			r.wantMode(c.mode, c.reason)
		}
	})
}

func TestHostHidesAnswersFromTCP(t *testing.T) {
	peerTest(t, func(t *testing.T, r *peerRig) {
		r.open()
		r.ack(r.sendUntil(wire.Request), wire.ECE|wire.CMT)
		r.ack(r.sendUntil(wire.Request), wire.ECE)
		if s := r.send(); s.Flags != wire.ACK|wire.CWR {
			t.Errorf("the data after a fallback has flags %#03x", s.Flags)
		}
		if c := r.report(); c.Normal == 0 || c.Freeze != 1 || c.Fallback != 1 || c.Variant != config.Cubic || c.Window == 0 {
			t.Errorf("got %+v", c)
		}
		if n := r.marksSeenByTCP(); n != 0 {
			t.Errorf("TCP saw %d marks", n)
		}
	})
}

func TestHostReadsAnswersAcrossAHole(t *testing.T) {
	peerTest(t, func(t *testing.T, r *peerRig) {
		r.open()
		r.send()
		time.Sleep(30 * time.Millisecond) // makes the next one a request
		s := r.send()
		ack := r.segment(wire.ACK | wire.ECE)
		ack.Options = wire.SACK(s.Seq, s.End())
		r.inject(ack)
		if c := r.report(); c.Fallback != 1 || r.marksSeenByTCP() != 0 {
			t.Errorf("got %+v", c)
		}
	})
}

func TestHostGivesPlainMarksToTCP(t *testing.T) {
	peerTest(t, func(t *testing.T, r *peerRig) {
		r.open()
		r.ack(r.sendUntil(wire.Unasked), wire.ECE)
		r.wantEvent("plain_marks", 1)
		// One mark is soon forgotten.
		time.Sleep(300 * time.Millisecond)
		r.ack(r.sendUntil(wire.Request), wire.ECE|wire.CMT)
		// After another, a freeze may be a plain mark too, but not a fallback.
		r.ack(r.sendUntil(wire.Unasked), wire.ECE)
		time.Sleep(300 * time.Millisecond)
		r.ack(r.sendUntil(wire.Request), wire.ECE|wire.CMT)
		r.ack(r.sendUntil(wire.Request), wire.ECE)
		if c, n := r.report(), r.marksSeenByTCP(); n != 3 || c.Fallback != 1 || c.Freeze != 1 || c.Mode != ACNS {
			t.Errorf("TCP saw %d of 3 marks on %+v", n, c)
		}
	})
}

func TestHostStopsWhenECEIsLatched(t *testing.T) {
	peerTest(t, func(t *testing.T, r *peerRig) {
		r.open()
		// A router freezes each request, and a plain kernel receives it. With one
		// segment in flight, every CWR comes in time to end the repetition.
		var echo protocol.TCPFlags
		for sent, requests := 0, 0; sent < 1000 && requests < 20 && r.report().Mode == ACNS; sent++ {
			s := r.send()
			if s.Bits.CMT {
				echo = wire.ECE
				requests++
			} else if s.Flags&wire.CWR != 0 {
				echo = 0
			}
			r.ack(s, echo)
		}
		r.wantMode(ECN, shim.PeerStopped)
		time.Sleep(30 * time.Millisecond)
		if s := r.send(); s.Bits != wire.Unasked {
			t.Errorf("it still sends %+v", s.Bits)
		}
	})
}

// Congestion can take the first requests just as a path that drops them does.
func TestHostResumesWhenARequestGetsThrough(t *testing.T) {
	peerTest(t, func(t *testing.T, r *peerRig) {
		loseRequest := func() {
			lost, next := r.sendUntil(wire.Request), r.send()
			ack := r.segment(wire.ACK)
			ack.Options = wire.SACK(next.Seq, next.End())
			r.inject(ack)
			if again := r.read(); again.Seq != lost.Seq || again.Bits != (protocol.Data{}) {
				t.Fatalf("the retransmission is of %d with %+v, want %d", again.Seq, again.Bits, lost.Seq)
			}
			r.ack(next, 0)
		}
		r.dial(nil)
		r.reply(wire.Accept)
		loseRequest()
		loseRequest()
		r.wantMode(ECN, shim.RequestsLost)
		r.ack(r.send(), 0)
		if threshold := r.info().Snd_ssthresh; threshold != math.MaxInt32 {
			t.Errorf("the lost requests left a slow start threshold of %d", threshold)
		}
		time.Sleep(1100 * time.Millisecond)
		r.ack(r.sendUntil(wire.Request), wire.ECE) // A fallback hides the bit from the rest of the path.
		r.wantMode(ECN, shim.RequestsLost)
		time.Sleep(300 * time.Millisecond)
		r.ack(r.sendUntil(wire.Request), 0)
		r.wantMode(ACNS, shim.NoReason)

		// With that success in mind, the next connection is more patient.
		r.dial(nil)
		r.reply(wire.Accept)
		for range 3 {
			loseRequest()
		}
		r.wantEvent("requests_lost", 1)
	})
}

func TestHostRepeatsAFirstRequestThatItsQdiscRefused(t *testing.T) {
	peerTest(t, func(t *testing.T, r *peerRig) {
		r.dial(nil)
		r.reply(wire.Accept)
		tc := func(args ...string) {
			noError(t, r.ns.Do(exec.CommandContext(t.Context(), "tc", args...).Run))
		}
		tc("qdisc", "add", "dev", "tun0", "root", "pfifo", "limit", "0")
		_, err := r.conn.Write(wire.Payload(peerMSS))
		noError(t, err)
		tc("qdisc", "del", "dev", "tun0", "root")
		if s := r.send(); s.Seq != r.acked || s.Bits != wire.Request {
			t.Errorf("the first data to leave is %d with %+v, want %d as a request", s.Seq, s.Bits, r.acked)
		}
	})
}

func TestHostBorrowsNoECNForAConnectionItCannotWatch(t *testing.T) {
	peerTest(t, func(t *testing.T, r *peerRig) {
		noError(t, r.host.Detach(r.index))
		cfg := config.DefaultHost()
		cfg.MaxConnections = 1
		r.load(cfg)
		noError(t, r.host.ConfineECN(true))
		r.open()
		if syn := r.dial(nil); syn.Flags != wire.SYN {
			t.Errorf("with a full table the SYN has flags %#03x", syn.Flags)
		}
	})
}

func TestHostStopsWhenThePeerWithdraws(t *testing.T) {
	peerTest(t, func(_ *testing.T, r *peerRig) {
		r.open()
		r.ack(r.send(), wire.CMT)
		r.wantMode(ECN, shim.PeerWithdrew)

		r.open()
		r.ack(r.send(), wire.CMT|wire.CWR)
		r.wantMode(Plain, shim.ECNCleared)
		r.sendUntil(protocol.Data{})
	})
}

func TestHostIgnoresForgedAnswers(t *testing.T) {
	peerTest(t, func(t *testing.T, r *peerRig) {
		r.open()
		s := r.sendUntil(wire.Request)
		before := r.report()
		for _, echo := range []protocol.TCPFlags{wire.ECE, wire.ECE | wire.CMT, wire.CMT} {
			for _, off := range [][2]uint32{{1 << 30, 0}, {1<<32 - 1, 0}, {0, 1}, {0, 1 << 31}, {0, 1<<32 - 5000}} {
				forged := r.segment(wire.ACK | echo)
				forged.Seq, forged.Ack = forged.Seq+off[0], s.End()+off[1]
				r.inject(forged)
			}
		}
		if after := r.report(); after != before {
			t.Errorf("%+v\nbecame\n%+v", before, after)
		}
		r.ack(s, wire.ECE|wire.CMT)
		if c := r.report(); c.Freeze != 1 {
			t.Errorf("the true answer gave %+v", c)
		}
	})
}

func TestHostAvoidsAPathThatDropsOffers(t *testing.T) {
	peerTest(t, func(t *testing.T, r *peerRig) {
		noError(t, r.ns.SetSysctl("net.ipv4.tcp_ecn_fallback", "0"))
		noError(t, r.ns.WithLink("tun0", func(netlink.Link) error {
			return netlink.RouteReplace(&netlink.Route{LinkIndex: r.index, Dst: netlink.NewIPNet(r.peer.Addr().AsSlice())})
		}))
		if first, second, twin := r.dial(nil).Flags, r.read().Flags, r.read().Flags; first != wire.Offer || second != wire.Offer || twin != wire.SYN {
			t.Fatalf("the SYNs have flags %#03x, %#03x and %#03x", first, second, twin)
		}
		r.reply(wire.SYN | wire.ACK)
		r.wantMode(Plain, shim.HandshakeLost)

		probe, syn := r.dial(nil), r.read()
		if probe.Flags != wire.Offer || syn.Flags != wire.SYN || probe.Src == syn.Src {
			t.Fatalf("the second connection sends %#03x from %v, and %#03x from %v", probe.Flags, probe.Src, syn.Flags, syn.Src)
		}
		r.local = syn.Src
		r.reply(wire.SYN | wire.ACK)
		r.wantMode(Plain, shim.PathAvoided)

		if syn := r.dial(nil); syn.Flags != wire.SYN {
			t.Fatalf("the third connection's SYN has flags %#03x", syn.Flags)
		}
		r.reply(wire.SYN | wire.ACK)
		r.wantMode(Plain, shim.PathAvoided)
		r.wantEvent("probes_sent", 1)
	})
}

func TestHostOffersOnlyForItsAlgorithms(t *testing.T) {
	peerTest(t, func(t *testing.T, r *peerRig) {
		want := func(algorithm string, flags protocol.TCPFlags) {
			t.Helper()
			if syn := r.dial(peerAlgorithm(algorithm)); syn.Flags != flags {
				t.Errorf("%s: the SYN has flags %#03x, want %#03x", algorithm, syn.Flags, flags)
			}
		}
		want("reno", wire.SYN|wire.ECE|wire.CWR)
		noError(t, r.host.ConfineECN(true))
		want("reno", wire.SYN)
		for _, name := range r.host.Algorithms() {
			want(name, wire.Offer)
		}
		const featureECN = 1
		noError(t, r.ns.Do(func() error {
			return netlink.RouteReplace(&netlink.Route{LinkIndex: r.index, Dst: netlink.NewIPNet(r.peer.Addr().AsSlice()), Features: featureECN})
		}))
		want("reno", wire.SYN|wire.ECE|wire.CWR)
	})
}

func TestHostDoesNotTouchASignedSYN(t *testing.T) {
	r := newPeerRig(t, netip.MustParseAddr("10.9.0.1"), netip.MustParseAddr("10.9.0.2"))
	syn := r.dial(func(fd int) error {
		key := unix.TCPMD5Sig{Keylen: 1}
		key.Addr.Family = unix.AF_INET
		copy(key.Addr.Data[2:], r.peer.Addr().AsSlice())
		return unix.SetsockoptTCPMD5Sig(fd, unix.IPPROTO_TCP, unix.TCP_MD5SIG, &key)
	})
	if syn.Flags != wire.SYN|wire.ECE|wire.CWR {
		t.Errorf("the SYN has flags %#03x", syn.Flags)
	}
}

func TestHostAsksBehindExtensionHeaders(t *testing.T) {
	r := newPeerRig(t, netip.MustParseAddr("fd09::1"), netip.MustParseAddr("fd09::2"))
	syn := r.dial(func(fd int) error {
		return unix.SetsockoptString(fd, unix.IPPROTO_IPV6, unix.IPV6_DSTOPTS, "\x00\x00\x01\x04\x00\x00\x00\x00")
	})
	r.reply(wire.Accept)
	if s := r.send(); syn.Flags != wire.Offer || s.Bits != wire.Request || len(s.Extensions) != 1 {
		t.Errorf("the SYN has flags %#03x, and the data %+v behind %v", syn.Flags, s.Bits, s.Extensions)
	}
}

func TestHostFollowsASocketThatChangesAlgorithm(t *testing.T) {
	peerTest(t, func(t *testing.T, r *peerRig) {
		r.open()
		pending := r.sendUntil(wire.Request)
		r.control(peerAlgorithm("reno"))
		r.ack(pending, wire.ECE|wire.CMT)
		for range 10 {
			s := r.send()
			if s.Bits != wire.Unasked {
				t.Fatalf("Reno sent %+v", s.Bits)
			}
			r.ack(s, 0)
		}
		r.wantMode(ECN, shim.OtherAlgorithm)
		r.ack(r.send(), wire.ECE)
		if n := r.marksSeenByTCP(); n != 1 {
			t.Errorf("Reno saw %d marks, want 1", n)
		}

		r.control(peerAlgorithm(r.host.Algorithms()[config.HTCP]))
		before := r.report().Normal
		r.ack(r.sendUntil(wire.Request), 0)
		if c := r.report(); c.Mode != ACNS || c.Variant != config.HTCP || c.Normal != before+1 {
			t.Errorf("got %+v", c)
		}
	})
}

func TestSweepRemovesOnlyConnectionsWithoutASocket(t *testing.T) {
	peerTest(t, func(t *testing.T, r *peerRig) {
		sweep := func(idle time.Duration, want int) {
			t.Helper()
			noError(t, r.ns.Do(func() error { return r.host.Sweep(idle) }))
			r.wantTracked(want)
		}
		r.open()
		r.open()
		// A socket in repair mode closes without a word, as one that times out.
		r.control(func(fd int) error { return unix.SetsockoptInt(fd, unix.IPPROTO_TCP, unix.TCP_REPAIR, 1) })
		noError(t, r.conn.Close())
		sweep(time.Hour, 2)
		sweep(0, 1)
	})
}

func TestAdoptTakesOverOpenConnections(t *testing.T) {
	peerTest(t, func(t *testing.T, r *peerRig) {
		r.dial(peerAlgorithm("reno"))
		r.reply(wire.SYN | wire.ACK)
		other := *r
		r.dial(peerAlgorithm(r.host.Algorithms()[config.CDG]))
		r.reply(wire.Accept)

		noError(t, r.host.Detach(r.index))
		r.load(config.DefaultHost())
		noError(t, r.ns.Do(r.host.Adopt))
		if c := r.report(); c.Algorithm != r.host.Algorithms()[config.CDG] || c.Mode != ECN || r.send().Bits != wire.Unasked {
			t.Errorf("got %+v", c)
		}
		if c := other.report(); c.Algorithm != "reno" {
			t.Errorf("got %+v", c)
		}
	})
}
