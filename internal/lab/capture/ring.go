// Package capture watches a port's packets, with the kernel's timestamps.
package capture

import (
	"encoding/binary"
	"errors"
	"fmt"
	"sync/atomic"
	"time"
	"unsafe"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"acns/internal/lab/network"
)

// The ring keeps the first 190 bytes of each frame, and lasts 100 ms at
// 160,000 packets a second.
const (
	slotSize  = 256
	slots     = 1 << 14
	blockSize = 1 << 16
	pollEvery = 20 * time.Millisecond
)

// Packet is the head of one Ethernet frame.
type Packet struct {
	Time     time.Time
	Outgoing bool // seen after the port's qdisc, and not on arrival
	Length   int  // of the whole frame
	Data     []byte
}

// ring is a packet socket with a TPACKET_V2 ring. The kernel fills it without
// waking anybody, which keeps the observer from disturbing what it observes.
type ring struct {
	fd   int
	mem  []byte
	next int
}

func openRing(port network.Port) (*ring, error) {
	r := &ring{fd: -1}
	err := port.NS.WithLink(port.Name, func(l netlink.Link) (err error) {
		if r.fd, err = unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC, 0); err != nil {
			return err
		}
		if err := unix.SetsockoptInt(r.fd, unix.SOL_PACKET, unix.PACKET_VERSION, unix.TPACKET_V2); err != nil {
			return err
		}
		req := unix.TpacketReq{Block_size: blockSize, Block_nr: slots * slotSize / blockSize, Frame_size: slotSize, Frame_nr: slots}
		if err := unix.SetsockoptTpacketReq(r.fd, unix.SOL_PACKET, unix.PACKET_RX_RING, &req); err != nil {
			return err
		}
		if r.mem, err = unix.Mmap(r.fd, 0, slots*slotSize, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED); err != nil {
			return err
		}
		all := binary.NativeEndian.Uint16([]byte{0, unix.ETH_P_ALL}) // in network order
		return unix.Bind(r.fd, &unix.SockaddrLinklayer{Protocol: all, Ifindex: l.Attrs().Index})
	})
	if err != nil {
		return nil, errors.Join(fmt.Errorf("capture packets: %w", err), r.close())
	}
	return r, nil
}

// drain shows fn the waiting packets that were seen before a time. A packet's
// data is valid during the call only.
func (r *ring) drain(before time.Time, fn func(Packet)) {
	for {
		slot := r.mem[r.next*slotSize:][:slotSize]
		h := (*unix.Tpacket2Hdr)(unsafe.Pointer(&slot[0]))
		if atomic.LoadUint32(&h.Status)&unix.TP_STATUS_USER == 0 {
			return
		}
		at := time.Unix(int64(h.Sec), int64(h.Nsec))
		if !at.Before(before) {
			return
		}
		from := (*unix.RawSockaddrLinklayer)(unsafe.Pointer(&slot[unix.SizeofTpacket2Hdr]))
		fn(Packet{Time: at, Outgoing: from.Pkttype == unix.PACKET_OUTGOING, Length: int(h.Len), Data: slot[h.Mac:][:h.Snaplen]})
		atomic.StoreUint32(&h.Status, unix.TP_STATUS_KERNEL)
		r.next = (r.next + 1) % slots
	}
}

// missed returns how many packets found the ring full since the last call.
func (r *ring) missed() (uint64, error) {
	stats, err := unix.GetsockoptTpacketStats(r.fd, unix.SOL_PACKET, unix.PACKET_STATISTICS)
	if err != nil {
		return 0, err
	}
	return uint64(stats.Drops), nil
}

func (r *ring) close() error {
	var err error
	if r.mem != nil {
		err = unix.Munmap(r.mem)
	}
	if r.fd >= 0 {
		err = errors.Join(err, unix.Close(r.fd))
	}
	return err
}

// poll calls fn at intervals, and once more when the returned function is
// called, which waits for that.
func poll(fn func()) (stop func()) {
	quit, done := make(chan struct{}), make(chan struct{})
	go func() {
		defer close(done)
		tick := time.NewTicker(pollEvery)
		defer tick.Stop()
		for {
			select {
			case <-tick.C:
				fn()
			case <-quit:
				fn()
				return
			}
		}
	}()
	return func() {
		close(quit)
		<-done
	}
}
