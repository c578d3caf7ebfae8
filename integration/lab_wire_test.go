package integration

import (
	"fmt"
	"os"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"acns/internal/lab/capture"
	"acns/internal/lab/frame"
	"acns/internal/lab/network"
	"acns/internal/lab/traffic"
	"acns/protocol"
)

// wireRow names the row of the wire format that a segment is, from its raw bits.
func wireRow(f frame.Frame, fromServer bool) string {
	bit := func(mask protocol.TCPFlags) int {
		if f.Flags()&mask != 0 {
			return 1
		}
		return 0
	}
	switch {
	case bit(0x02) == 1 && !fromServer:
		return fmt.Sprintf("SYN CWR=%d ECE=%d CMT=%d", bit(0x80), bit(0x40), bit(0x200))
	case bit(0x02) == 1:
		return fmt.Sprintf("SYN-ACK CWR=%d ECE=%d CMT=%d", bit(0x80), bit(0x40), bit(0x200))
	case fromServer:
		return fmt.Sprintf("ACK ECE=%d CMT=%d", bit(0x40), bit(0x200))
	case f.Payload > 0:
		return fmt.Sprintf("data ECN=%02b CMT=%t", f.Bits().ECN, f.Bits().CMT)
	}
	return "empty"
}

// wireRows counts the rows of each connection, by the server's port, and checks
// what must hold for every segment.
func wireRows(t *testing.T, packets []capture.Packet, server *network.Host) map[uint16]map[string]int {
	t.Helper()
	rows := map[uint16]map[string]int{}
	for _, packet := range packets {
		f, ok := frame.Parse(packet.Data)
		if !ok || f.Protocol != frame.TCP {
			continue
		}
		fromServer, port := f.Source().Addr() == server.Addr(f.IPv6), f.Destination().Port()
		if fromServer {
			port = f.Source().Port()
		}
		row, bits := wireRow(f, fromServer), f.Bits()
		switch {
		case bits.ECN == protocol.ECT1:
			t.Fatalf("%s has the codepoint of L4S", row)
		case f.Flags()&0x100 != 0:
			t.Fatalf("%s has the bit of Accurate ECN", row)
		case !f.IPv6 && f.Flags()&protocol.IPv6CMT != 0:
			t.Fatalf("%s has IPv6's CMT bit in IPv4", row)
		case f.Payload == 0 && (bits.CMT || bits.ECN == protocol.CE):
			t.Fatalf("the control packet %s carries a request or command: %+v", row, bits)
		}
		if rows[port] == nil {
			rows[port] = map[string]int{}
		}
		rows[port][row]++
	}
	return rows
}

func TestEveryRowOfTheWireFormatIsOnTheWire(t *testing.T) {
	t.Parallel()
	eachDataplane(t, func(t *testing.T, dataplane string) {
		p := newPath(t, network.PathConfig{RTT: 20 * time.Millisecond, Clients: 3})
		must(t, p.Router.WAN().Shape(network.Queue{Rate: 8 * mbit, Buffer: 200_000}))
		startRouter(t, p.Router.Namespace, "bottlenecks:\n  - interface: wan\ndataplane: "+dataplane)
		startAgent(t, p.Client.Namespace, "")
		startAgent(t, p.Server.Namespace, "")
		must(t, p.Clients[1].SetSysctl("net.ipv4.tcp_ecn", "1"))
		must(t, p.Clients[2].SetSysctl("net.ipv4.tcp_ecn", "0"))
		stopBefore, stopAfter := startCapture(t, p.Router.LAN()), startCapture(t, p.Router.WAN())

		type family struct{ acns, ecn, plain *traffic.Transfer }
		families := map[string]family{}
		for name, ipv6 := range map[string]bool{"IPv4": false, "IPv6": true} {
			start := func(client int, size int64, congestion string) *traffic.Transfer {
				ends := traffic.Ends{Client: p.Clients[client], Server: p.Server, IPv6: ipv6, Port: uint16(5000 + 10*len(families) + client)}
				return startTCP(t, traffic.TCP{Ends: ends, Size: size, Congestion: congestion})
			}
			families[name] = family{acns: start(0, 0, ""), ecn: start(1, 20_000, "reno"), plain: start(2, 20_000, "reno")}
		}
		// A sudden cut of the rate calls for every command, whatever the tuning.
		time.Sleep(1500 * time.Millisecond)
		must(t, p.Router.WAN().Shape(network.Queue{Rate: 3 * mbit, Buffer: 200_000}))
		time.Sleep(2500 * time.Millisecond)
		before, after := wireRows(t, stopBefore(), p.Server), wireRows(t, stopAfter(), p.Server)

		const request, freeze, fallback = "data ECN=10 CMT=true", "data ECN=11 CMT=true", "data ECN=11 CMT=false"
		for name, f := range families {
			for transfer, want := range map[*traffic.Transfer][]string{
				f.acns: {
					"SYN CWR=1 ECE=1 CMT=1", "SYN-ACK CWR=0 ECE=1 CMT=1", request, freeze, fallback,
					"ACK ECE=0 CMT=0", "ACK ECE=1 CMT=1", "ACK ECE=1 CMT=0",
				},
				f.ecn:   {"SYN CWR=1 ECE=1 CMT=0", "SYN-ACK CWR=0 ECE=1 CMT=0", "data ECN=10 CMT=false"},
				f.plain: {"SYN CWR=0 ECE=0 CMT=0", "SYN-ACK CWR=0 ECE=0 CMT=0", "data ECN=00 CMT=false"},
			} {
				for _, row := range want {
					if seen := after[transfer.Port()]; seen[row] == 0 {
						t.Errorf("%s: no %q past the router, only %v", name, row, seen)
					}
				}
			}
			if sent := before[f.acns.Port()]; sent[request] == 0 || sent[freeze]+sent[fallback] > 0 {
				t.Errorf("%s: before the router there must be requests and no commands, got %v", name, sent)
			}
		}
	})
}

func TestStreamsArriveIntactBothWaysAtOnce(t *testing.T) {
	t.Parallel()
	eachDataplane(t, func(t *testing.T, dataplane string) {
		for name, off := range map[string]bool{"offloads": false, "no-offloads": true} {
			t.Run(name, func(t *testing.T) {
				t.Parallel()
				p := newPath(t, network.PathConfig{RTT: 10 * time.Millisecond, NoOffloads: off, NAT: true})
				startRouter(t, p.Router.Namespace, shapeWAN("16mbit")+"    download: 16mbit\ndataplane: "+dataplane)
				startAgent(t, p.Client.Namespace, "")
				startAgent(t, p.Server.Namespace, "")
				stopUp, stopDown := startCapture(t, p.Router.WAN()), startCapture(t, p.Router.LAN())

				var transfers []*traffic.Transfer
				for i := range 4 {
					ends := traffic.Ends{Client: p.Client, Server: p.Server, IPv6: i&1 != 0, Download: i&2 != 0}
					transfers = append(transfers, startTCP(t, traffic.TCP{Ends: ends, Size: 1_500_001}))
				}
				for _, transfer := range transfers {
					_, err := transfer.Wait()
					must(t, err)
				}

				// The test proves nothing unless packets were rewritten, and a
				// rewritten packet with a bad checksum would only be sent again.
				for direction, packets := range map[string][]capture.Packet{"upload": stopUp(), "download": stopDown()} {
					rewritten := 0
					for _, packet := range packets {
						if f, ok := frame.Parse(packet.Data); ok && packet.Outgoing && f.Bits().ECN == protocol.CE {
							rewritten++
						}
					}
					if rewritten == 0 {
						t.Errorf("the router rewrote no packet of the %s", direction)
					}
				}
				for _, host := range []*network.Host{p.Client, p.Server} {
					if n := labChecksumErrors(t, host.Namespace); n > 0 {
						t.Errorf("%s received %d packets with a bad checksum", host.Name(), n)
					}
				}
			})
		}
	})
}

// labChecksumErrors adds up the namespace's bad IP headers and TCP checksums.
func labChecksumErrors(t *testing.T, ns *network.Namespace) int {
	t.Helper()
	var snmp []byte
	must(t, ns.Do(func() (err error) {
		snmp, err = os.ReadFile("/proc/thread-self/net/snmp")
		return err
	}))
	sum, found := 0, 0
	for pair := range slices.Chunk(strings.Split(strings.TrimSpace(string(snmp)), "\n"), 2) {
		names, values := strings.Fields(pair[0]), strings.Fields(pair[1])
		for i, name := range names {
			if counter := names[0] + name; counter == "Ip:InHdrErrors" || counter == "Tcp:InCsumErrors" {
				n, err := strconv.Atoi(values[i])
				must(t, err)
				sum, found = sum+n, found+1
			}
		}
	}
	if found != 2 {
		t.Fatalf("the kernel's error counters are missing from:\n%s", snmp)
	}
	return sum
}
