package main

import (
	"fmt"
	"net/netip"
	"time"

	"gvisor.dev/gvisor/pkg/tcpip"
	"gvisor.dev/gvisor/pkg/tcpip/adapters/gonet"
	"gvisor.dev/gvisor/pkg/tcpip/header"
	"gvisor.dev/gvisor/pkg/tcpip/network/ipv4"
	"gvisor.dev/gvisor/pkg/tcpip/stack"
	"gvisor.dev/gvisor/pkg/tcpip/transport/tcp"
	"gvisor.dev/gvisor/pkg/waiter"
)

// nic numbers the stack's only interface.
const nic tcpip.NICID = 1

// connection is a stack with gVisor's defaults, and its only socket.
type connection struct {
	stack  *stack.Stack
	socket tcpip.Endpoint
	events waiter.Queue
}

// senderState has the names and meanings of the lab's traffic.Info.
type senderState struct {
	RTT               time.Duration
	Sent, Retransmits uint64
}

func newConnection(link stack.LinkEndpoint, address netip.Addr) (*connection, error) {
	c := &connection{stack: stack.New(stack.Options{
		NetworkProtocols:   []stack.NetworkProtocolFactory{ipv4.NewProtocol},
		TransportProtocols: []stack.TransportProtocolFactory{tcp.NewProtocol},
	})}
	if err := c.stack.CreateNIC(nic, link); err != nil {
		return nil, fmt.Errorf("create the interface: %s", err)
	}
	own := tcpip.ProtocolAddress{Protocol: ipv4.ProtocolNumber, AddressWithPrefix: tcpip.AddrFromSlice(address.AsSlice()).WithPrefix()}
	if err := c.stack.AddProtocolAddress(nic, own, stack.AddressProperties{}); err != nil {
		return nil, fmt.Errorf("take the address %v: %s", address, err)
	}
	c.stack.AddRoute(tcpip.Route{Destination: header.IPv4EmptySubnet, NIC: nic})
	var err tcpip.Error
	if c.socket, err = c.stack.NewEndpoint(tcp.ProtocolNumber, ipv4.ProtocolNumber, &c.events); err != nil {
		return nil, fmt.Errorf("open a socket: %s", err)
	}
	return c, nil
}

func (c *connection) connect(server netip.AddrPort) (*gonet.TCPConn, error) {
	entry, writable := waiter.NewChannelEntry(waiter.WritableEvents)
	c.events.EventRegister(&entry)
	defer c.events.EventUnregister(&entry)
	err := c.socket.Connect(tcpip.FullAddress{Addr: tcpip.AddrFromSlice(server.Addr().AsSlice()), Port: server.Port()})
	if _, started := err.(*tcpip.ErrConnectStarted); started {
		<-writable
		err = c.socket.LastError()
	}
	if err != nil {
		return nil, fmt.Errorf("connect to %v: %s", server, err)
	}
	return gonet.NewTCPConn(&c.events, c.socket), nil
}

func (c *connection) sender() (senderState, error) {
	var info tcpip.TCPInfoOption
	if err := c.socket.GetSockOpt(&info); err != nil {
		return senderState{}, fmt.Errorf("read the socket's state: %s", err)
	}
	counts := c.stack.Stats().TCP
	return senderState{RTT: info.RTT, Sent: counts.SegmentsSent.Value(), Retransmits: counts.Retransmits.Value()}, nil
}
