package capture

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"os"
	"sync"
	"time"

	"github.com/google/gopacket"
	"github.com/google/gopacket/layers"
	"github.com/google/gopacket/pcapgo"

	"acns/internal/lab/network"
)

// maxPackets bounds a Capture's memory to about 250 MB.
const maxPackets = 1 << 20

// Capture records the headers of all that passes a port, both ways.
type Capture struct {
	packets []Packet
	missed  uint64
	stop    func() error
}

// Start begins to record.
func Start(port network.Port) (*Capture, error) {
	r, err := openRing(port)
	if err != nil {
		return nil, err
	}
	c := &Capture{}
	stop := poll(func() { r.drain(time.Now(), c.keep) })
	c.stop = sync.OnceValue(func() error {
		stop()
		missed, err := r.missed()
		if missed += c.missed; missed > 0 {
			err = fmt.Errorf("the capture on %s missed %d packets", port.Name, missed)
		}
		return errors.Join(err, r.close())
	})
	return c, nil
}

func (c *Capture) keep(p Packet) {
	if len(c.packets) == maxPackets {
		c.missed++
		return
	}
	p.Data = bytes.Clone(p.Data)
	c.packets = append(c.packets, p)
}

// Stop ends the capture and returns what it holds, with an error if that is
// not everything. It may be called again.
func (c *Capture) Stop() ([]Packet, error) {
	err := c.stop()
	return c.packets, err
}

// WritePcap stores packets in a pcap file.
func WritePcap(path string, packets []Packet) (err error) {
	file, err := os.Create(path)
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, file.Close()) }()
	buffered := bufio.NewWriter(file)
	w := pcapgo.NewWriterNanos(buffered)
	if err := w.WriteFileHeader(slotSize, layers.LinkTypeEthernet); err != nil {
		return err
	}
	for _, p := range packets {
		if err := w.WritePacket(gopacket.CaptureInfo{Timestamp: p.Time, CaptureLength: len(p.Data), Length: p.Length}, p.Data); err != nil {
			return err
		}
	}
	return buffered.Flush()
}
