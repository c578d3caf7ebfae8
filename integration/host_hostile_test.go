package integration

import (
	"context"
	"errors"
	"io"
	"net"
	"net/netip"
	"os/exec"
	"slices"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"acns/internal/lab/frame"
	"acns/internal/lab/network"
	"acns/internal/lab/timed"
	"acns/internal/lab/traffic"
	"acns/internal/status"
	"acns/protocol"
)

// hostFirewall makes the rules, separated by semicolons, all that the ISP does
// to forwarded packets.
func hostFirewall(t *testing.T, p *network.Path, rules string) {
	t.Helper()
	script := "flush ruleset\ntable inet hop {\nchain passing {\ntype filter hook forward priority 0;\n" + rules + "\n}\n}\n"
	cmd := exec.CommandContext(t.Context(), "nft", "-f", "-")
	cmd.Stdin = strings.NewReader(script)
	if out, err := p.ISP.Run(cmd); err != nil {
		t.Fatalf("%v: %s", err, out)
	}
}

const fetchBytes = 200_000

// hostServe starts a server that answers a byte with fetchBytes.
func hostServe(t *testing.T, server *network.Host, ipv6 bool) (address string) {
	t.Helper()
	return hostAccept(t, server.Namespace, server.Addr(ipv6), func(conn net.Conn) error {
		if _, err := conn.Read(make([]byte, 1)); err != nil {
			return err
		}
		_, err := conn.Write(make([]byte, fetchBytes))
		return err
	})
}

// hostFetch is a program that waits so long for the handshake, and two seconds
// for the whole reply.
func hostFetch(ctx context.Context, client *network.Host, address string, patience time.Duration) error {
	var conn net.Conn
	err := client.Do(func() (err error) {
		conn, err = (&net.Dialer{Timeout: patience}).DialContext(ctx, "tcp", address)
		return err
	})
	if err != nil {
		return err
	}
	defer conn.Close()
	if _, err = conn.Write([]byte{0}); err != nil {
		return err
	}
	expired := expiry(2 * time.Second)
	for got := int64(0); got < fetchBytes; {
		_ = conn.SetDeadline(time.Now().Add(100 * time.Millisecond))
		n, err := io.CopyN(io.Discard, conn, fetchBytes-got)
		var timeout net.Error
		if got += n; err != nil && (!errors.As(err, &timeout) || !timeout.Timeout() || expired()) {
			return err
		}
	}
	return nil
}

const (
	impatient = 900 * time.Millisecond // less than TCP's first retry
	patient   = 3500 * time.Millisecond
)

// Its many agents take both cores to start, so this test runs alone.
func TestAHostilePathCostsAtMostTheFirstConnection(t *testing.T) {
	timed.Mark(t)
	const (
		up, down    = `iifname "lan" `, `iifname "wan" `
		syn         = "meta l4proto tcp tcp flags & syn != 0 "
		reserved    = syn + "@th,100,3 != 0 "
		ece         = syn + "tcp flags & ecn != 0 "
		ect4, ect6  = "meta l4proto tcp ip ecn != not-ect ", "meta l4proto tcp ip6 ecn != not-ect "
		drop, reset = "drop;", "reject with tcp reset;"
	)
	for name, c := range map[string]struct {
		rules       string
		patience    time.Duration
		ipv6, agent bool // agent: the server has one too
		saved       bool // the first connection succeeds as well
		event       string
	}{
		"ECT reset":                         {rules: ect4 + reset, event: "data_reset"},
		"ECT reset on the way up":           {rules: up + ect6 + reset, ipv6: true, saved: true, event: "data_reset"},
		"ECT reset on the way down":         {rules: down + ect4 + reset},
		"ECT reset on the way down, unseen": {rules: down + "tcp flags & rst != 0 drop; " + down + ect4 + reset},
		"ECT reset between agents":          {rules: ect4 + reset, agent: true, saved: true, event: "data_reset"},
		"requests reset":                    {rules: "meta l4proto tcp ip frag-off & 0x8000 != 0 " + reset, agent: true, saved: true, event: "data_reset"},
		"ECT dropped on the way down":       {rules: down + ect4 + drop, event: "peer_ect_missing"},
		"ECT dropped on the way up":         {rules: up + ect6 + drop, ipv6: true, saved: true},
		"offer dropped":                     {rules: reserved + drop, event: "probes_sent"},
		"offer dropped, patient program":    {rules: reserved + drop, patience: patient, ipv6: true, saved: true, event: "handshake_lost"},
		"offer reset":                       {rules: reserved + reset, saved: true, event: "offer_reset"},
		"ECN in the SYN reset":              {rules: up + ece + reset, ipv6: true, saved: true, event: "offer_reset"},
		"ECN in the SYN-ACK dropped":        {rules: down + ece + drop, patience: patient},
		"acceptance dropped":                {rules: down + reserved + drop, agent: true},
		"acceptance reset, patient program": {rules: down + reserved + reset, agent: true, patience: 2 * patient, saved: true},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p := newPath(t, network.PathConfig{RTT: 4 * time.Millisecond})
			hostFirewall(t, p, c.rules)
			agent := startAgent(t, p.Client.Namespace, "")
			if c.agent {
				startAgent(t, p.Server.Namespace, "")
			}
			address := hostServe(t, p.Server, c.ipv6)
			for i := range 6 {
				if err := hostFetch(t.Context(), p.Client, address, max(c.patience, impatient)); err != nil && (i > 0 || c.saved) {
					t.Errorf("fetch %d: %v", i+1, err)
				}
			}
			events := hostStatus(t, agent).Events
			if events["path_failed"] != 1 || events["path_avoided"] != 5 || c.event != "" && events[c.event] == 0 {
				t.Errorf("want one failure, five connections that avoid it, and %q: %v", c.event, events)
			}
			local := hostDial(t, p.Client.Namespace, address, net.Dialer{}).LocalAddr().String()
			if all := hostConnections(t, agent); !slices.ContainsFunc(all, func(c status.Connection) bool {
				return c.Local.String() == local && strings.Contains(c.Reason, "earlier connection")
			}) {
				t.Errorf("flows does not say why: %+v", all)
			}
		})
	}
}

func TestAPathThatTurnsHostileSparesTheNextConnection(t *testing.T) {
	t.Parallel()
	p := hostPath(t, network.PathConfig{})
	agent := startAgent(t, p.Client.Namespace, "")
	conn := hostDial(t, p.Client.Namespace, hostListen(t, p.Server.Namespace, p.Server.IPv4, net.ListenConfig{}), net.Dialer{})
	hostEcho(t, conn, 50_000)
	hostFirewall(t, p, `iifname "wan" ip ecn != not-ect drop`)
	eventually(t, 20*time.Second, "the agent notices", func() bool {
		hostEcho(t, conn, 1000)
		return hostStatus(t, agent).Events["peer_ect_missing"] > 0
	})
	must(t, hostFetch(t.Context(), p.Client, hostServe(t, p.Server, false), impatient))
}

func TestAClosedPortOrADeadHostIsNotHeldAgainstThePath(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct {
		dead     bool
		attempts int
		patience time.Duration
		plain    uint64 // connections that go without ACNS afterwards
	}{
		"closed port":                 {attempts: 5, patience: impatient},
		"dead host":                   {dead: true, attempts: 1, patience: patient},
		"dead host, hasty program":    {dead: true, attempts: 3, patience: 200 * time.Millisecond},
		"host down for one hasty try": {dead: true, attempts: 1, patience: 200 * time.Millisecond, plain: 1},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			p := newPath(t, network.PathConfig{RTT: 4 * time.Millisecond})
			agent, _ := hostAgents(t, p)
			if c.dead {
				hostFirewall(t, p, "meta l4proto tcp drop")
			}
			for range c.attempts {
				err := hostFetch(t.Context(), p.Client, netip.AddrPortFrom(p.Server.IPv4, 9).String(), c.patience)
				if err == nil || errors.Is(err, syscall.ECONNREFUSED) == c.dead {
					t.Fatalf("the fetch gave %v", err)
				}
			}
			hostFirewall(t, p, "")
			address := hostServe(t, p.Server, false)
			for range 3 {
				must(t, hostFetch(t.Context(), p.Client, address, impatient))
			}
			if events := hostStatus(t, agent).Events; events["path_failed"] != 0 || events["negotiated_acns"] != 3-c.plain {
				t.Errorf("got %v", events)
			}
		})
	}
}

// The shim questions a reset of the first data, and a true one must still arrive.
func TestAServersOwnResetReachesTheProgram(t *testing.T) {
	t.Parallel()
	p := newPath(t, network.PathConfig{RTT: hostRTT})
	startAgent(t, p.Client.Namespace, "")
	address := hostAccept(t, p.Server.Namespace, p.Server.IPv4, func(conn net.Conn) error {
		if tcp, ok := conn.(*net.TCPConn); ok {
			return tcp.SetLinger(0)
		}
		return nil
	})
	if err := hostFetch(t.Context(), p.Client, address, impatient); !errors.Is(err, syscall.ECONNRESET) && !errors.Is(err, syscall.EPIPE) {
		t.Errorf("the fetch gave %v", err)
	}
}

func TestALostHandshakePacketDoesNotCostACNS(t *testing.T) {
	t.Parallel()
	for _, lost := range []string{"SYN", "SYN-ACK"} {
		t.Run(lost, func(t *testing.T) {
			t.Parallel()
			var dropped atomic.Bool
			dropFirst := network.Meddle(func(f frame.Frame) bool { return f.Flags()&protocol.SYN == 0 || dropped.Swap(true) })
			p := hostPath(t, network.PathConfig{WANHop: map[string]network.Hop{"SYN": {Up: dropFirst}, "SYN-ACK": {Down: dropFirst}}[lost]})
			client, server := hostAgents(t, p)
			startTCP(t, traffic.TCP{Ends: traffic.Ends{Client: p.Client, Server: p.Server, Download: true}})
			hostWantEvent(t, server, "normal_received", 20)
			if c, s := hostConnection(t, client), hostConnection(t, server); !dropped.Load() || c.Negotiated != "acns" || s.Negotiated != "acns" {
				t.Errorf("got %+v and %+v", c, s)
			}
		})
	}
}
