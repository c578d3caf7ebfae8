package bench

import (
	"errors"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"acns/internal/lab/network"
)

const (
	echoSize = 64
	// echoPause lets every thread on the path fall asleep between two probes,
	// as on an idle link.
	echoPause   = time.Millisecond
	echoTimeout = 5 * time.Second
)

// echo times one datagram at a time, there and back.
type echo struct {
	near, far *net.UDPConn
	stopping  atomic.Bool
	group     errgroup.Group

	mu         sync.Mutex
	roundTrips []time.Duration
}

func listenUDP(ns *network.Namespace, at netip.AddrPort) (conn *net.UDPConn, err error) {
	err = ns.Do(func() (err error) {
		conn, err = net.ListenUDP("udp4", net.UDPAddrFromAddrPort(at))
		return err
	})
	return conn, err
}

func startEcho(r *rig) (load, error) {
	const port = 7
	e := &echo{}
	var err error
	if e.near, err = listenUDP(r.sender, netip.AddrPortFrom(senderAddr, port)); err != nil {
		return nil, err
	}
	if e.far, err = listenUDP(r.receiver, netip.AddrPortFrom(receiverAddr, port)); err != nil {
		return nil, errors.Join(err, e.near.Close())
	}
	e.group.Go(func() error {
		for buf := make([]byte, echoSize); !e.stopping.Load(); time.Sleep(echoPause) {
			began := time.Now()
			if err := pass(e.near, e.far, netip.AddrPortFrom(receiverAddr, port), buf); err != nil {
				return err
			}
			if err := pass(e.far, e.near, netip.AddrPortFrom(senderAddr, port), buf); err != nil {
				return err
			}
			took := time.Since(began)
			e.mu.Lock()
			e.roundTrips = append(e.roundTrips, took)
			e.mu.Unlock()
		}
		return nil
	})
	return e, nil
}

// pass sends a datagram from one socket and waits for it on the other.
func pass(from, to *net.UDPConn, addr netip.AddrPort, buf []byte) error {
	if _, err := from.WriteToUDPAddrPort(buf, addr); err != nil {
		return err
	}
	if err := to.SetReadDeadline(time.Now().Add(echoTimeout)); err != nil {
		return err
	}
	_, err := to.Read(buf)
	return err
}

func (e *echo) progress() (progress, error) {
	e.mu.Lock()
	defer e.mu.Unlock()
	return progress{bytes: uint64(len(e.roundTrips)) * echoSize, roundTrips: slices.Clone(e.roundTrips)}, nil
}

func (e *echo) stop() error {
	e.stopping.Store(true)
	return errors.Join(e.group.Wait(), e.near.Close(), e.far.Close())
}
