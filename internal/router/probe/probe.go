// Package probe times ICMP echoes from hosts beyond a link.
package probe

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"sync"
	"time"

	"golang.org/x/net/icmp"
	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"

	"acns/internal/router/repeat"
)

const (
	// Each host is pinged this often while the link is in use, and otherwise only
	// enough to know its round trip without a queue.
	busyProbeInterval = 20 * time.Millisecond
	idleProbeInterval = 2 * time.Second
	// probesKept covers the requests of the longest queue that is worth timing.
	probesKept = 256

	echoLen = 16 // the header, and a token that only the host has seen
)

// Listener takes what the probes find.
type Listener interface {
	// InUse reports whether the link carries more than calls.
	InUse() bool
	Probed(host netip.Addr, rtt time.Duration)
}

// prober times ICMP echoes from one host.
type prober struct {
	host netip.Addr
	conn net.PacketConn
	raw  bool
	to   Listener
	stop func() // ends the sending
	done sync.WaitGroup

	request icmp.Type
	reply   byte // its type
	id, seq uint16
	last    time.Time // of a request

	mu   sync.Mutex
	sent [probesKept]struct {
		token uint64
		at    time.Time
	}
}

// startProber pings host through an interface, quickly while the link is in use.
func startProber(iface string, host netip.Addr, to Listener) (*prober, error) {
	p := &prober{host: host, to: to, id: uint16(rand.Uint32())}
	if err := p.open(iface); err != nil {
		return nil, fmt.Errorf("probe %v, which needs CAP_NET_RAW or the sysctl net.ipv4.ping_group_range: %w", host, err)
	}
	p.done.Go(p.receive)
	p.send()
	p.stop = repeat.Every(busyProbeInterval, p.send)
	return p, nil
}

// open prefers a ping socket, which needs no capability.
func (p *prober) open(iface string) error {
	family, protocol := unix.AF_INET6, unix.IPPROTO_ICMPV6
	p.request, p.reply = ipv6.ICMPTypeEchoRequest, byte(ipv6.ICMPTypeEchoReply)
	if p.host.Is4() {
		family, protocol = unix.AF_INET, unix.IPPROTO_ICMP
		p.request, p.reply = ipv4.ICMPTypeEcho, byte(ipv4.ICMPTypeEchoReply)
	}
	fd, err := unix.Socket(family, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, protocol)
	if p.raw = err != nil; p.raw {
		if fd, err = unix.Socket(family, unix.SOCK_RAW|unix.SOCK_CLOEXEC, protocol); err != nil {
			return err
		}
	}
	file := os.NewFile(uintptr(fd), "icmp")
	if err = unix.BindToDevice(fd, iface); err == nil {
		p.conn, err = net.FilePacketConn(file)
	}
	return errors.Join(err, file.Close())
}

// send sends a request, if one is due.
func (p *prober) send() {
	now := time.Now()
	if !p.to.InUse() && now.Sub(p.last) < idleProbeInterval {
		return
	}
	var to net.Addr = &net.UDPAddr{IP: p.host.AsSlice()}
	if p.raw {
		to = &net.IPAddr{IP: p.host.AsSlice()}
	}
	p.seq, p.last = p.seq+1, now
	token := rand.Uint64()
	p.mu.Lock()
	p.sent[p.seq%probesKept].token, p.sent[p.seq%probesKept].at = token, now
	p.mu.Unlock()
	echo := icmp.Message{Type: p.request, Body: &icmp.Echo{ID: int(p.id), Seq: int(p.seq), Data: binary.BigEndian.AppendUint64(nil, token)}}
	b, _ := echo.Marshal(nil)    // an echo cannot fail, and the kernel sums IPv6's
	_, _ = p.conn.WriteTo(b, to) // a host that is out of reach gives no samples
}

func (p *prober) receive() {
	b := make([]byte, 256)
	for {
		n, _, err := p.conn.ReadFrom(b)
		if errors.Is(err, net.ErrClosed) {
			return
		} else if err != nil || n != echoLen || b[0] != p.reply {
			continue
		}
		p.mu.Lock()
		sent := &p.sent[binary.BigEndian.Uint16(b[6:])%probesKept]
		at, ours := sent.at, !sent.at.IsZero() && sent.token == binary.BigEndian.Uint64(b[8:])
		if ours {
			sent.at = time.Time{}
		}
		p.mu.Unlock()
		if ours {
			p.to.Probed(p.host, time.Since(at))
		}
	}
}

func (p *prober) close() error {
	err := p.conn.Close()
	p.stop()
	p.done.Wait()
	return err
}

// Set is an interface's probes. The zero Set sends none.
type Set struct {
	index int // of the interface
	all   map[netip.Addr]*prober
}

// Keep makes hosts the ones that are probed through an interface.
func (ps *Set) Keep(name string, index int, hosts []netip.Addr, to Listener) (err error) {
	wanted := map[netip.Addr]*prober{}
	for _, host := range hosts {
		if p := ps.all[host]; p != nil && index == ps.index {
			wanted[host] = p
			delete(ps.all, host)
		} else if index != 0 && wanted[host] == nil {
			p, startErr := startProber(name, host, to)
			if err = errors.Join(err, startErr); startErr == nil {
				wanted[host] = p
			}
		}
	}
	for _, p := range ps.all {
		err = errors.Join(err, p.close())
	}
	ps.all, ps.index = wanted, index
	return err
}
