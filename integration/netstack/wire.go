package main

import (
	"context"
	"encoding/binary"
	"fmt"
	"net"
	"syscall"

	"gvisor.dev/gvisor/pkg/buffer"
	"gvisor.dev/gvisor/pkg/tcpip/link/channel"
	"gvisor.dev/gvisor/pkg/tcpip/network/ipv4"
	"gvisor.dev/gvisor/pkg/tcpip/stack"
)

const (
	// The wire must lose nothing. Each of its queues holds a whole window of gVisor's,
	// which is 4 MB at most.
	queueBytes   = 4 << 20
	queuePackets = 4096
)

// wire carries IPv4 packets between gVisor and an Ethernet interface. It offers no
// offloads, so gVisor verifies every checksum.
type wire struct {
	link    *channel.Endpoint
	socket  int
	gateway syscall.SockaddrLinklayer
}

func openWire(device *net.Interface, gateway net.HardwareAddr) (*wire, error) {
	socket, err := syscall.Socket(syscall.AF_PACKET, syscall.SOCK_DGRAM, 0)
	if err != nil {
		return nil, fmt.Errorf("open a packet socket: %w", err)
	}
	if err := syscall.SetsockoptInt(socket, syscall.SOL_SOCKET, syscall.SO_RCVBUFFORCE, queueBytes); err != nil {
		return nil, fmt.Errorf("size the packet socket: %w", err)
	}
	etherType := binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, syscall.ETH_P_IP))
	w := &wire{
		link: channel.New(queuePackets, uint32(device.MTU), ""), socket: socket,
		gateway: syscall.SockaddrLinklayer{Protocol: etherType, Ifindex: device.Index, Halen: uint8(len(gateway))},
	}
	copy(w.gateway.Addr[:], gateway)
	if err := syscall.Bind(socket, &w.gateway); err != nil {
		return nil, fmt.Errorf("bind to %s: %w", device.Name, err)
	}
	return w, nil
}

func (w *wire) receive() error {
	for data := make([]byte, w.link.MTU()); ; {
		n, err := syscall.Read(w.socket, data)
		if err != nil {
			return fmt.Errorf("receive: %w", err)
		}
		packet := stack.NewPacketBuffer(stack.PacketBufferOptions{Payload: buffer.MakeWithData(data[:n])})
		w.link.InjectInbound(ipv4.ProtocolNumber, packet)
		packet.DecRef()
	}
}

func (w *wire) transmit() error {
	for {
		packet := w.link.ReadContext(context.Background())
		data := packet.ToView()
		err := syscall.Sendto(w.socket, data.AsSlice(), 0, &w.gateway)
		data.Release()
		packet.DecRef()
		if err != nil {
			return fmt.Errorf("transmit: %w", err)
		}
	}
}
