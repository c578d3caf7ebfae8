package writer

import (
	"errors"
	"fmt"
	"net/netip"

	"golang.org/x/sys/unix"

	"acns/protocol"
)

// field is some bits of a 16-bit word in a header.
type field struct {
	inTCP  bool // or else in the IP header
	offset uint32
	bits   uint16
}

func ecnField(ipv6 bool) field {
	if ipv6 {
		return field{bits: 0x0030}
	}
	return field{bits: 0x0003}
}

func cmtField(ipv6 bool) field {
	if ipv6 {
		return field{inTCP: true, offset: 12, bits: uint16(protocol.IPv6CMT)}
	}
	return field{offset: 6, bits: protocol.IPv4CMT}
}

// trial is a socket on loopback that sends one SYN to its own port. A method
// that is being tried rewrites the SYN, counts it if that worked, and drops it.
type trial struct {
	ipv6    bool
	fd      int
	address unix.Sockaddr
	port    uint16
}

func newTrial(ipv6 bool) (*trial, error) {
	t, family := &trial{ipv6: ipv6, address: &unix.SockaddrInet4{Addr: [4]byte{127, 0, 0, 1}}}, unix.AF_INET
	if ipv6 {
		t.address, family = &unix.SockaddrInet6{Addr: netip.IPv6Loopback().As16()}, unix.AF_INET6
	}
	var err error
	if t.fd, err = unix.Socket(family, unix.SOCK_STREAM|unix.SOCK_NONBLOCK|unix.SOCK_CLOEXEC, 0); err != nil {
		return nil, err
	}
	if err = unix.Bind(t.fd, t.address); err == nil {
		t.address, err = unix.Getsockname(t.fd)
	}
	switch a := t.address.(type) {
	case *unix.SockaddrInet4:
		t.port = uint16(a.Port)
	case *unix.SockaddrInet6:
		t.port = uint16(a.Port)
	}
	if err != nil {
		return nil, errors.Join(err, unix.Close(t.fd))
	}
	return t, nil
}

// send returns when the SYN has been handed to the loopback device.
func (t *trial) send() error {
	if err := unix.Connect(t.fd, t.address); err != nil && !errors.Is(err, unix.EINPROGRESS) {
		return fmt.Errorf("send a trial packet on loopback (is lo up?): %w", err)
	}
	return nil
}

// tryBoth runs try with a trial for each version of IP. It fails unless try
// finds Commands for each version that the machine has.
func tryBoth(try func(*trial) (Ability, error)) (Abilities, error) {
	var can [2]Ability
	var ignored bool
	for i, ipv6 := range []bool{false, true} {
		t, err := newTrial(ipv6)
		if ipv6 && (errors.Is(err, unix.EAFNOSUPPORT) || errors.Is(err, unix.EADDRNOTAVAIL)) {
			continue
		} else if err != nil {
			return Abilities{}, fmt.Errorf("open a socket on loopback (is lo up?): %w", err)
		}
		defer unix.Close(t.fd)
		if can[i], err = try(t); err != nil {
			return Abilities{can[0], can[1]}, err
		}
		ignored = ignored || can[i] != Commands
	}
	if ignored {
		// One language for all flows is easier to explain than two.
		return Abilities{min(can[0], ECNMarks), min(can[1], ECNMarks)}, errors.New("the kernel ignores the write")
	}
	return Abilities{can[0], can[1]}, nil
}
