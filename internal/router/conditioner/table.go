package conditioner

import (
	"encoding/binary"
	"net/netip"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"acns/flowtable"
	"acns/marker"
)

// Now returns the time by the program's clock.
func Now() time.Duration {
	var t unix.Timespec
	// It can neither fail nor block. Go's scheduler would wake a thread to watch over it.
	_, _, _ = unix.RawSyscall(unix.SYS_CLOCK_GETTIME, unix.CLOCK_MONOTONIC, uintptr(unsafe.Pointer(&t)), 0)
	return time.Duration(t.Nano())
}

func ticks(t time.Duration) uint32 { return uint32(t >> tickShift) }

// timeOf returns the time nearest to now that has the given ticks.
func timeOf(t uint32, now time.Duration) time.Duration {
	return (now>>tickShift - time.Duration(int32(ticks(now)-t))) << tickShift
}

// since returns how long ago a time in long ticks was.
func since(t uint32, now time.Duration) time.Duration {
	return max(time.Duration(int32(uint32(now>>longTickShift)-t)), 0) << longTickShift
}

// costOf returns a rate as the program takes it. Zero stays zero, which is none.
func costOf(rate marker.Rate) uint32 {
	const slowest = 64 // keeps the cost within 32 bits
	if rate == 0 {
		return 0
	}
	return uint32(max(uint64(time.Second)*costScale/uint64(max(rate, slowest)), 1))
}

// wireKey returns the key of one of the connection's flows, as on the interface.
func (c *bpfConnection) wireKey(dir direction) flowtable.Key {
	address := func(words [4]uint32) (b [16]byte) {
		for i, word := range words {
			binary.NativeEndian.PutUint32(b[4*i:], word)
		}
		return b
	}
	k := flowtable.Key{
		Src: address(c.Key.Src.Words), SrcPort: c.Key.SrcPort,
		Dst: address(c.Key.Dst.Words), DstPort: c.Key.DstPort,
		Protocol: uint8(c.Key.Protocol),
	}
	if dir == ingress {
		k.Src, k.SrcPort, k.Dst, k.DstPort = k.Dst, k.DstPort, k.Src, k.SrcPort
	}
	return k
}

// withInside returns key with the end on this side of the interface replaced.
func withInside(key flowtable.Key, dir direction, inside netip.AddrPort) flowtable.Key {
	if dir == egress {
		key.Src, key.SrcPort = inside.Addr().As16(), inside.Port()
	} else {
		key.Dst, key.DstPort = inside.Addr().As16(), inside.Port()
	}
	return key
}
