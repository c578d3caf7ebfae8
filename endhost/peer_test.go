package endhost

import (
	"net/netip"
	"os/exec"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"acns/config"
	"acns/protocol"
)

func TestHostNegotiates(t *testing.T) {
	peerTest(t, func(t *testing.T, r *peerRig) {
		for _, c := range []struct {
			reply protocol.TCPFlags
			mode  Mode
			first protocol.Data
		}{
			{wECE | wCMT, ACNS, wRequest},
			{wECE, ECN, wUnasked},
			{0, Plain, protocol.Data{}},
			{wCMT, Plain, protocol.Data{}},
			{wECE | wCWR | wCMT, Plain, protocol.Data{}}, // reflected
		} {
			if syn := r.dial(nil); syn.flags != wOffer || syn.bits != (protocol.Data{}) {
				t.Fatalf("the SYN has flags %#03x and %+v", syn.flags, syn.bits)
			}
			r.reply(wSYN | wACK | c.reply)
			if got, mode := r.send().bits, r.report().Mode; got != c.first || mode != c.mode {
				t.Errorf("after %#03x the connection is %s and sends %+v, want %s and %+v", c.reply, mode, got, c.mode, c.first)
			}
		}
		r.host.shim.wantEvent(t, "peer_did_not_accept", 4)
	})
}

func TestHostIgnoresAForgedAcceptance(t *testing.T) {
	peerTest(t, func(_ *testing.T, r *peerRig) {
		for _, c := range []struct {
			forged, real protocol.TCPFlags
			mode         Mode
			reason       bpfShimReason
		}{
			{wAccept, wSYN | wACK | wECE, ECN, bpfShimReasonREASON_NOT_ACCEPTED},
			{wSYN | wACK, wAccept, ACNS, bpfShimReasonREASON_NONE},
			{wRST | wACK, wAccept, ACNS, bpfShimReasonREASON_NONE},
		} {
			r.dial(nil)
			forged := r.segment(c.forged)
			forged.ack += 1000
			r.inject(forged)
			r.reply(c.real)
			r.inject(r.segment(c.forged &^ wRST))
			r.wantMode(c.mode, c.reason)
		}
	})
}

func TestHostHidesAnswersFromTCP(t *testing.T) {
	peerTest(t, func(t *testing.T, r *peerRig) {
		r.open()
		r.ack(r.sendUntil(wRequest), wECE|wCMT)
		r.ack(r.sendUntil(wRequest), wECE)
		if s := r.send(); s.flags != wACK|wCWR {
			t.Errorf("the data after a fallback has flags %#03x", s.flags)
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
		ack := r.segment(wACK | wECE)
		ack.options = wireSACK(s.seq, s.end())
		r.inject(ack)
		if c := r.report(); c.Fallback != 1 || r.marksSeenByTCP() != 0 {
			t.Errorf("got %+v", c)
		}
	})
}

func TestHostGivesPlainMarksToTCP(t *testing.T) {
	peerTest(t, func(t *testing.T, r *peerRig) {
		r.open()
		r.ack(r.sendUntil(wUnasked), wECE)
		r.host.shim.wantEvent(t, "plain_marks", 1)
		// One mark is soon forgotten.
		time.Sleep(300 * time.Millisecond)
		r.ack(r.sendUntil(wRequest), wECE|wCMT)
		// After another, a freeze may be a plain mark too, but not a fallback.
		r.ack(r.sendUntil(wUnasked), wECE)
		time.Sleep(300 * time.Millisecond)
		r.ack(r.sendUntil(wRequest), wECE|wCMT)
		r.ack(r.sendUntil(wRequest), wECE)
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
			if s.bits.CMT {
				echo = wECE
				requests++
			} else if s.flags&wCWR != 0 {
				echo = 0
			}
			r.ack(s, echo)
		}
		r.wantMode(ECN, bpfShimReasonREASON_PEER_STOPPED)
		time.Sleep(30 * time.Millisecond)
		if s := r.send(); s.bits != wUnasked {
			t.Errorf("it still sends %+v", s.bits)
		}
	})
}

// Congestion can take the first requests just as a path that drops them does.
func TestHostResumesWhenARequestGetsThrough(t *testing.T) {
	peerTest(t, func(t *testing.T, r *peerRig) {
		loseRequest := func() {
			lost, next := r.sendUntil(wRequest), r.send()
			ack := r.segment(wACK)
			ack.options = wireSACK(next.seq, next.end())
			r.inject(ack)
			if again := r.read(); again.seq != lost.seq || again.bits != (protocol.Data{}) {
				t.Fatalf("the retransmission is of %d with %+v, want %d", again.seq, again.bits, lost.seq)
			}
			r.ack(next, 0)
		}
		r.dial(nil)
		r.reply(wAccept)
		loseRequest()
		loseRequest()
		r.wantMode(ECN, bpfShimReasonREASON_REQUESTS_LOST)
		r.ack(r.send(), 0)
		if threshold := r.info().Snd_ssthresh; threshold != ccNoLimit {
			t.Errorf("the lost requests left a slow start threshold of %d", threshold)
		}
		time.Sleep(1100 * time.Millisecond)
		r.ack(r.sendUntil(wRequest), wECE) // A fallback hides the bit from the rest of the path.
		r.wantMode(ECN, bpfShimReasonREASON_REQUESTS_LOST)
		time.Sleep(300 * time.Millisecond)
		r.ack(r.sendUntil(wRequest), 0)
		r.wantMode(ACNS, bpfShimReasonREASON_NONE)

		// With that success in mind, the next connection is more patient.
		r.dial(nil)
		r.reply(wAccept)
		for range 3 {
			loseRequest()
		}
		r.host.shim.wantEvent(t, "requests_lost", 1)
	})
}

func TestHostRepeatsAFirstRequestThatItsQdiscRefused(t *testing.T) {
	peerTest(t, func(t *testing.T, r *peerRig) {
		r.dial(nil)
		r.reply(wAccept)
		tc := func(args ...string) {
			noError(t, r.ns.Do(exec.CommandContext(t.Context(), "tc", args...).Run))
		}
		tc("qdisc", "add", "dev", "tun0", "root", "pfifo", "limit", "0")
		_, err := r.conn.Write(wirePayload(peerMSS))
		noError(t, err)
		tc("qdisc", "del", "dev", "tun0", "root")
		if s := r.send(); s.seq != r.acked || s.bits != wRequest {
			t.Errorf("the first data to leave is %d with %+v, want %d as a request", s.seq, s.bits, r.acked)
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
		if syn := r.dial(nil); syn.flags != wSYN {
			t.Errorf("with a full table the SYN has flags %#03x", syn.flags)
		}
	})
}

func TestHostStopsWhenThePeerWithdraws(t *testing.T) {
	peerTest(t, func(_ *testing.T, r *peerRig) {
		r.open()
		r.ack(r.send(), wCMT)
		r.wantMode(ECN, bpfShimReasonREASON_PEER_WITHDREW)

		r.open()
		r.ack(r.send(), wCMT|wCWR)
		r.wantMode(Plain, bpfShimReasonREASON_ECN_CLEARED)
		r.sendUntil(protocol.Data{})
	})
}

func TestHostIgnoresForgedAnswers(t *testing.T) {
	peerTest(t, func(t *testing.T, r *peerRig) {
		r.open()
		s := r.sendUntil(wRequest)
		before := r.report()
		for _, echo := range []protocol.TCPFlags{wECE, wECE | wCMT, wCMT} {
			for _, off := range [][2]uint32{{1 << 30, 0}, {1<<32 - 1, 0}, {0, 1}, {0, 1 << 31}, {0, 1<<32 - 5000}} {
				forged := r.segment(wACK | echo)
				forged.seq, forged.ack = forged.seq+off[0], s.end()+off[1]
				r.inject(forged)
			}
		}
		if after := r.report(); after != before {
			t.Errorf("%+v\nbecame\n%+v", before, after)
		}
		r.ack(s, wECE|wCMT)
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
		for range 2 {
			if first, second := r.dial(nil).flags, r.read().flags; first != wOffer || second != wSYN {
				t.Fatalf("the SYNs have flags %#03x and %#03x", first, second)
			}
			r.reply(wSYN | wACK)
			r.wantMode(Plain, bpfShimReasonREASON_HANDSHAKE_LOST)
		}
		if syn := r.dial(nil); syn.flags != wSYN {
			t.Fatalf("the third connection's SYN has flags %#03x", syn.flags)
		}
		r.reply(wSYN | wACK)
		r.wantMode(Plain, bpfShimReasonREASON_PATH_AVOIDED)
	})
}

func TestHostOffersOnlyForItsAlgorithms(t *testing.T) {
	peerTest(t, func(t *testing.T, r *peerRig) {
		want := func(algorithm string, flags protocol.TCPFlags) {
			t.Helper()
			if syn := r.dial(peerAlgorithm(algorithm)); syn.flags != flags {
				t.Errorf("%s: the SYN has flags %#03x, want %#03x", algorithm, syn.flags, flags)
			}
		}
		want("reno", wSYN|wECE|wCWR)
		noError(t, r.host.ConfineECN(true))
		want("reno", wSYN)
		for _, name := range r.host.Algorithms() {
			want(name, wOffer)
		}
		const featureECN = 1
		noError(t, r.ns.Do(func() error {
			return netlink.RouteReplace(&netlink.Route{LinkIndex: r.index, Dst: netlink.NewIPNet(r.peer.Addr().AsSlice()), Features: featureECN})
		}))
		want("reno", wSYN|wECE|wCWR)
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
	if syn.flags != wSYN|wECE|wCWR {
		t.Errorf("the SYN has flags %#03x", syn.flags)
	}
}

func TestHostAsksBehindExtensionHeaders(t *testing.T) {
	r := newPeerRig(t, netip.MustParseAddr("fd09::1"), netip.MustParseAddr("fd09::2"))
	syn := r.dial(func(fd int) error {
		return unix.SetsockoptString(fd, unix.IPPROTO_IPV6, unix.IPV6_DSTOPTS, "\x00\x00\x01\x04\x00\x00\x00\x00")
	})
	r.reply(wAccept)
	if s := r.send(); syn.flags != wOffer || s.bits != wRequest || len(s.extensions) != 1 {
		t.Errorf("the SYN has flags %#03x, and the data %+v behind %v", syn.flags, s.bits, s.extensions)
	}
}

func TestHostFollowsASocketThatChangesAlgorithm(t *testing.T) {
	peerTest(t, func(t *testing.T, r *peerRig) {
		r.open()
		pending := r.sendUntil(wRequest)
		r.control(peerAlgorithm("reno"))
		r.ack(pending, wECE|wCMT)
		for range 10 {
			s := r.send()
			if s.bits != wUnasked {
				t.Fatalf("Reno sent %+v", s.bits)
			}
			r.ack(s, 0)
		}
		r.wantMode(ECN, bpfShimReasonREASON_OTHER_ALGORITHM)
		r.ack(r.send(), wECE)
		if n := r.marksSeenByTCP(); n != 1 {
			t.Errorf("Reno saw %d marks, want 1", n)
		}

		r.control(peerAlgorithm(r.host.Algorithms()[config.HTCP]))
		before := r.report().Normal
		r.ack(r.sendUntil(wRequest), 0)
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
			r.host.shim.wantEntries(t, want)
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
		r.reply(wSYN | wACK)
		other := *r
		r.dial(peerAlgorithm(r.host.Algorithms()[config.CDG]))
		r.reply(wAccept)

		noError(t, r.host.Detach(r.index))
		r.load(config.DefaultHost())
		noError(t, r.ns.Do(r.host.Adopt))
		if c := r.report(); c.Algorithm != r.host.Algorithms()[config.CDG] || c.Mode != ECN || r.send().bits != wUnasked {
			t.Errorf("got %+v", c)
		}
		if c := other.report(); c.Algorithm != "reno" {
			t.Errorf("got %+v", c)
		}
	})
}
