package integration

import (
	"bytes"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"acns/internal/lab/capture"
	"acns/internal/lab/frame"
	"acns/internal/lab/network"
	"acns/internal/lab/packettest"
	"acns/internal/lab/traffic"
	"acns/protocol"
)

// dissect returns, for each packet, the names that tshark gives the bits, such
// as "command=freeze echo=normal".
func dissect(t *testing.T, packets []capture.Packet, options ...string) []string {
	t.Helper()
	if _, err := exec.LookPath("tshark"); err != nil {
		skipOrFail(t, "this test needs tshark")
	}
	dir := t.TempDir()
	file := filepath.Join(dir, "capture.pcap")
	must(t, capture.WritePcap(file, packets))

	// Columns show a value's name, where -T fields would show its number.
	fields := []string{"handshake", "command", "echo"}
	var columns []string
	for _, f := range fields {
		columns = append(columns, `"`+f+`","%Cus:acns.`+f+`"`)
	}
	args := append([]string{
		"-n", "-r", file, "-X", "lua_script:../packaging/wireshark/acns.lua",
		"-T", "tabs", "-o", "gui.column.format:" + strings.Join(columns, ",") + `,"error","%Cus:_ws.lua.error"`,
	}, options...)
	cmd := exec.CommandContext(t.Context(), "tshark", args...)
	cmd.Env = append(os.Environ(), "HOME="+dir, "XDG_CONFIG_HOME="+dir) // no personal plugins or settings
	var stderr bytes.Buffer
	cmd.Stderr = &stderr
	out, err := cmd.Output()
	if err != nil || strings.Contains(stderr.String(), "Lua") {
		t.Fatalf("tshark: %v\n%s", err, &stderr)
	}

	var names []string
	for line := range strings.Lines(string(out)) {
		var named []string
		for i, value := range strings.Split(line, "\t") {
			switch value = strings.TrimSpace(value); {
			case value == "":
			case i >= len(fields):
				t.Fatalf("the dissector failed on packet %d", len(names)+1)
			default:
				named = append(named, fields[i]+"="+value)
			}
		}
		names = append(names, strings.Join(named, " "))
	}
	if len(names) != len(packets) {
		t.Fatalf("tshark printed %d lines for %d packets:\n%s", len(names), len(packets), out)
	}
	return names
}

func TestDissectorNamesEveryRowOfTheWireFormat(t *testing.T) {
	t.Parallel()
	const (
		syn, ack, ece, cwr, cmt = protocol.SYN, protocol.ACK, protocol.ECE, protocol.CWR, protocol.TCPCMT
		offer                   = syn | cwr | ece | cmt
	)
	type segment struct {
		reply bool
		flags protocol.TCPFlags
		data  *protocol.Data // nil without payload
		want  string
	}
	request, freeze := &protocol.Data{ECN: protocol.ECT0, CMT: true}, &protocol.Data{ECN: protocol.CE, CMT: true}
	marked, unasked := &protocol.Data{ECN: protocol.CE}, &protocol.Data{ECN: protocol.ECT0}
	connections := [][]segment{
		{
			{false, offer, nil, "handshake=offer"},
			{true, syn | ack | ece | cmt, nil, "handshake=accept"},
			{false, ack, unasked, "command=none echo=normal"},
			{false, ack, request, "command=normal echo=normal"},
			{false, ack, freeze, "command=freeze echo=normal"},
			{false, ack, marked, "command=fallback echo=normal"},
			{true, ack, nil, "echo=normal"},
			{true, ack | ece | cmt, nil, "echo=freeze"},
			{true, ack | ece, nil, "echo=fallback"},
			{true, ack | cmt, nil, "echo=withdraw"},
		},
		{ // a plain ECN peer, whose marks are not commands
			{false, offer, nil, "handshake=offer"},
			{true, syn | ack | ece, nil, "handshake=plain ECN"},
			{false, ack, marked, ""},
			{true, ack | ece, nil, ""},
		},
		{
			{false, offer, nil, "handshake=offer"},
			{true, syn | ack, nil, "handshake=plain TCP"},
			{true, syn | ack, nil, "handshake=plain TCP"}, // sent again
		},
		{
			{false, offer, nil, "handshake=offer"},
			{true, offer | ack, nil, "handshake=reflected"},
			{true, ack | ece | cmt, nil, ""},
		},
		{ // no offer
			{false, syn | cwr | ece, nil, ""},
			{true, syn | ack | ece, nil, ""},
			{false, ack, marked, ""},
		},
		{ // the capture began after the handshake
			{false, ack, marked, ""},
			{false, ack, request, "command=normal echo=normal"},
			{false, ack, marked, "command=fallback echo=normal"},
		},
	}

	var packets []capture.Packet
	var want []string
	for _, family := range []struct {
		client, server string
		etherType      []byte
		extensions     []uint8
	}{
		{"192.0.2.1", "192.0.2.2", []byte{0x08, 0x00}, nil},
		{"2001:db8::1", "2001:db8::2", []byte{0x86, 0xdd}, nil},
		{"2001:db8::3", "2001:db8::4", []byte{0x86, 0xdd}, []uint8{60}},
	} {
		for i, segments := range connections {
			for _, s := range segments {
				spec := packettest.Spec{
					Src:      netip.AddrPortFrom(netip.MustParseAddr(family.client), uint16(40000+i)),
					Dst:      netip.AddrPortFrom(netip.MustParseAddr(family.server), 50000),
					Protocol: frame.TCP, Flags: s.flags, Extensions: family.extensions,
				}
				if s.reply {
					spec.Src, spec.Dst = spec.Dst, spec.Src
				}
				if s.data != nil {
					spec.Bits, spec.Payload = *s.data, 100
				}
				data := slices.Concat(make([]byte, 12), family.etherType, spec.Bytes())
				packets = append(packets, capture.Packet{Time: time.Unix(1, 0), Length: len(data), Data: data})
				want = append(want, s.want)
			}
		}
	}

	// The graphical Wireshark, like tshark -2, looks at each packet twice.
	for _, options := range [][]string{nil, {"-2"}} {
		for i, got := range dissect(t, packets, options...) {
			if got != want[i] {
				t.Errorf("tshark %q, packet %d: got %q, want %q", options, i+1, got, want[i])
			}
		}
	}
}

func TestDissectorAgreesWithTheProtocolOnALabCapture(t *testing.T) {
	t.Parallel()
	p := newPath(t, network.PathConfig{RTT: 20 * time.Millisecond})
	startRouter(t, p.Router.Namespace, shapeWAN("5mbit"))
	startAgent(t, p.Client.Namespace, "")
	startAgent(t, p.Server.Namespace, "")
	stop := startCapture(t, p.Router.WAN())
	for _, ipv6 := range []bool{false, true} {
		transferAll(t, traffic.TCP{Ends: traffic.Ends{Client: p.Client, Server: p.Server, IPv6: ipv6}, Size: 1_500_000})
	}
	packets := stop()

	type sighting struct {
		ipv6 bool
		name string
	}
	seen := map[sighting]bool{}
	for i, got := range dissect(t, packets) {
		var want []string
		f, ok := frame.Parse(packets[i].Data)
		switch {
		case !ok || f.Protocol != frame.TCP || f.Flags()&protocol.RST != 0:
		case f.Flags().Offers():
			want = []string{"handshake=offer"}
		case f.Flags().Accepts():
			want = []string{"handshake=accept"}
		case f.Payload > 0:
			want = []string{"command=" + f.Bits().Command().String(), "echo=" + f.Flags().Echo().String()}
		default:
			want = []string{"echo=" + f.Flags().Echo().String()}
		}
		if got != strings.Join(want, " ") {
			t.Fatalf("packet %d: tshark says %q, want %q", i+1, got, want)
		}
		for _, name := range want {
			seen[sighting{f.IPv6, name}] = true
		}
	}
	for _, ipv6 := range []bool{false, true} {
		for _, name := range []string{
			"handshake=offer", "handshake=accept",
			"command=normal", "command=freeze", "command=fallback", "echo=normal", "echo=freeze", "echo=fallback",
		} {
			if !seen[sighting{ipv6, name}] {
				t.Errorf("no packet shows %s (IPv6: %t)", name, ipv6)
			}
		}
	}
}
