package bench

import (
	"context"
	"encoding/binary"
	"errors"
	"net"
	"net/netip"
	"slices"

	"golang.org/x/net/ipv4"

	"acns/internal/lab/network"
	"acns/protocol"
)

// exchange plays both ends of many TCP connections through raw sockets, since
// real ones would each need two descriptors. A connection's first visit is its
// handshake, and each later one a small segment and its ACK. The checksums are
// left wrong, so that the hosts' kernels do not answer with resets.
type exchange struct {
	sender, receiver *ipv4.PacketConn
	out, in          []ipv4.Message
}

func startExchange(ctx context.Context, r *rig, flows int) (load, error) {
	e := &exchange{out: messages(0, nil), in: messages(ipv4.HeaderLen+tcpHeader+echoSize, nil)}
	var err error
	if e.sender, err = listenRawTCP(r.sender); err != nil {
		return nil, err
	}
	if e.receiver, err = listenRawTCP(r.receiver); err != nil {
		return nil, errors.Join(err, e.sender.Close())
	}
	const laps = 2 // a flow counts from its first data
	return startTour(ctx, flows, laps, e.visit, e.sender, e.receiver)
}

func listenRawTCP(ns *network.Namespace) (conn *ipv4.PacketConn, err error) {
	err = ns.Do(func() error {
		raw, err := net.ListenIP("ip4:tcp", nil)
		if err == nil {
			conn = ipv4.NewPacketConn(raw)
		}
		return err
	})
	return conn, err
}

func (e *exchange) visit(stops []stop) error {
	// A few flows come round again within one batch. Their handshakes must end first.
	if data := slices.IndexFunc(stops, func(s stop) bool { return s.lap > 0 }); data > 0 {
		return errors.Join(e.visit(stops[:data]), e.visit(stops[data:]))
	}
	if err := e.pass(e.sender, e.receiver, receiverAddr, stops, false); err != nil {
		return err
	}
	return e.pass(e.receiver, e.sender, senderAddr, stops, true)
}

// pass sends a segment for each stop, and waits for all at the other end.
func (e *exchange) pass(from, to *ipv4.PacketConn, addr netip.Addr, stops []stop, answer bool) error {
	destination := &net.IPAddr{IP: addr.AsSlice()}
	for i, s := range stops {
		e.out[i].Addr, e.out[i].Buffers[0] = destination, appendSegment(e.out[i].Buffers[0][:0], s, answer)
	}
	return passBatch(from, to, e.out[:len(stops)], e.in[:len(stops)])
}

const tcpHeader = 20

// appendSegment appends what the sender of a flow says on a lap, or the answer.
// Both ends start from the sequence number 0.
func appendSegment(b []byte, s stop, answer bool) []byte {
	const (
		ack       protocol.TCPFlags = 0x10
		window                      = 0xffff
		synOption                   = "\x02\x04\x05\xb4\x01\x03\x03\x07" // an MSS of 1460, and a window scale of 7
	)
	var payload [echoSize]byte
	source, destination := uint16(firstSprayPort+s.flow%sprayPorts), uint16(sprayPort+s.flow/sprayPorts)
	sent := 1 + s.lap*echoSize // the sender's next sequence number after this lap
	var seq, acked uint32
	var flags protocol.TCPFlags
	var options, body []byte
	switch {
	case s.lap == 0 && !answer:
		flags, options = protocol.SYN, []byte(synOption)
	case s.lap == 0:
		flags, options, acked = protocol.SYN|ack, []byte(synOption), 1
	case !answer:
		flags, seq, acked, body = ack, sent-echoSize, 1, payload[:]
	default:
		flags, seq, acked = ack, 1, sent
	}
	if answer {
		source, destination = destination, source
	}
	be := binary.BigEndian
	b = be.AppendUint16(be.AppendUint16(b, source), destination)
	b = be.AppendUint32(be.AppendUint32(b, seq), acked)
	b = be.AppendUint16(be.AppendUint16(b, uint16(tcpHeader+len(options))/4<<12|uint16(flags)), window)
	b = be.AppendUint32(b, 0) // checksum and urgent pointer
	return append(append(b, options...), body...)
}
