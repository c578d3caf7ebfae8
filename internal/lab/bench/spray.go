package bench

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"time"

	"golang.org/x/net/ipv4"
)

const (
	udpHeader = 8
	sprayPort = 9
	// sprayBatch datagrams are sent and then awaited. Waiting keeps NFQUEUE from
	// overflowing, which would let packets pass unseen and for free.
	sprayBatch = 64
	// A flow is a source port and a source address of the sender's subnet.
	firstSprayPort, sprayPorts = 1024, 50_000
)

// startSpray sends small datagrams to every flow in turn. It returns once each
// has had its first.
func startSpray(ctx context.Context, r *rig, flows int) (load, error) {
	in, err := listenUDP(r.receiver, netip.AddrPortFrom(receiverAddr, sprayPort))
	if err != nil {
		return nil, err
	}
	var out *net.IPConn
	err = r.sender.Do(func() (err error) {
		out, err = net.ListenIP("ip4:255", nil) // IPPROTO_RAW: we write the IP header
		return err
	})
	if err != nil {
		return nil, errors.Join(err, in.Close())
	}
	sender, receiver := ipv4.NewPacketConn(out), ipv4.NewPacketConn(in)
	outgoing := messages(ipv4.HeaderLen+udpHeader+echoSize, &net.IPAddr{IP: receiverAddr.AsSlice()})
	incoming := messages(echoSize, nil)
	return startTour(ctx, flows, 1, func(stops []stop) error {
		for i, s := range stops {
			sprayPacket(outgoing[i].Buffers[0], s.flow)
		}
		return passBatch(sender, receiver, outgoing, incoming)
	}, out, in)
}

// sprayPacket writes the datagram of a flow. The kernel fills in the IP
// checksum, and UDP over IPv4 may go without one.
func sprayPacket(packet []byte, flow uint32) {
	const ttl, protocolUDP = 64, 17
	packet[0], packet[8], packet[9] = ipv4.Version<<4|ipv4.HeaderLen/4, ttl, protocolUDP
	binary.BigEndian.PutUint16(packet[2:], uint16(len(packet)))
	source, destination := senderAddr.As4(), receiverAddr.As4()
	source[3] += byte(flow / sprayPorts)
	copy(packet[12:], source[:])
	copy(packet[16:], destination[:])
	udp := packet[ipv4.HeaderLen:]
	binary.BigEndian.PutUint16(udp, uint16(firstSprayPort+flow%sprayPorts))
	binary.BigEndian.PutUint16(udp[2:], sprayPort)
	binary.BigEndian.PutUint16(udp[4:], uint16(len(udp)))
}

func messages(size int, to net.Addr) []ipv4.Message {
	batch := make([]ipv4.Message, sprayBatch)
	for i := range batch {
		batch[i] = ipv4.Message{Buffers: [][]byte{make([]byte, size)}, Addr: to}
	}
	return batch
}

// passBatch sends a batch, and waits for all of it at the other end.
func passBatch(from, to *ipv4.PacketConn, outgoing, incoming []ipv4.Message) error {
	if err := all(from.WriteBatch, outgoing); err != nil {
		return err
	}
	if err := to.SetReadDeadline(time.Now().Add(echoTimeout)); err != nil {
		return err
	}
	if err := all(to.ReadBatch, incoming); err != nil {
		return fmt.Errorf("packets were lost on a link with room for them: %w", err)
	}
	return nil
}

// all calls move until it has moved the whole batch.
func all(move func([]ipv4.Message, int) (int, error), batch []ipv4.Message) error {
	for len(batch) > 0 {
		n, err := move(batch, 0)
		if err != nil {
			return err
		}
		batch = batch[n:]
	}
	return nil
}
