package bench

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"sync/atomic"
	"time"

	"golang.org/x/net/ipv4"
	"golang.org/x/sync/errgroup"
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

// spray is small datagrams that visit every flow in turn, in a shuffled order,
// so that a large table gets no help from the processor's caches.
type spray struct {
	out, in  *ipv4.PacketConn
	order    []uint32
	received atomic.Uint64
	stopping atomic.Bool
	group    errgroup.Group
}

// startSpray returns once every flow has sent its first datagram.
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
	s := &spray{out: ipv4.NewPacketConn(out), in: ipv4.NewPacketConn(in), order: make([]uint32, flows)}
	for i, flow := range rand.Perm(flows) {
		s.order[i] = uint32(flow)
	}
	ended, visited := make(chan struct{}), make(chan struct{})
	s.group.Go(func() error {
		defer close(ended)
		return s.run(visited)
	})
	select {
	case <-visited:
		return s, nil
	case <-ended:
	case <-ctx.Done():
	}
	return nil, errors.Join(context.Cause(ctx), s.stop())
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

func (s *spray) run(visited chan<- struct{}) error {
	outgoing := messages(ipv4.HeaderLen+udpHeader+echoSize, &net.IPAddr{IP: receiverAddr.AsSlice()})
	incoming := messages(echoSize, nil)
	for next := 0; !s.stopping.Load(); {
		for _, m := range outgoing {
			sprayPacket(m.Buffers[0], s.order[next])
			if next++; next == len(s.order) {
				if next = 0; visited != nil {
					close(visited)
					visited = nil
				}
			}
		}
		if err := all(s.out.WriteBatch, outgoing); err != nil {
			return err
		}
		if err := s.in.SetReadDeadline(time.Now().Add(echoTimeout)); err != nil {
			return err
		}
		if err := all(s.in.ReadBatch, incoming); err != nil {
			return fmt.Errorf("datagrams were lost on a link with room for them: %w", err)
		}
		s.received.Add(sprayBatch * echoSize)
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

func (s *spray) progress() (progress, error) { return progress{bytes: s.received.Load()}, nil }

func (s *spray) stop() error {
	s.stopping.Store(true)
	return errors.Join(s.group.Wait(), s.out.Close(), s.in.Close())
}
