package conditioner

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"hash/crc32"
	"io/fs"
	"log/slog"
	"math/bits"
	"os"
	"sync/atomic"
	"time"

	"acns/flowtable"
	"acns/internal/sys/wholefile"
)

const (
	// fileHeader names the file's layout, and changes with it. Records follow, and
	// then the CRC-32 of all before it, in network byte order.
	fileHeader = "acnsd handshakes 1\n"
	// saveEvery is the age that a connection needs in order to outlive a crash.
	// Most younger ones end by themselves before acnsd is back.
	saveEvery = 2 * time.Second
	// keepFor is the silence after which a connection is not saved. It outlasts the
	// two hours between TCP's keepalives.
	keepFor = 3 * time.Hour
	// A new connection may have the ports of a saved one, but its sequence numbers
	// begin anywhere. So the two directions' advances since the saving may have only
	// maxAdvanceBits between them, as 256 MB and 4 kB do. One stranger in a million fits.
	maxAdvanceBits = 40
)

// record is a steerable connection, as the file holds it.
type record struct {
	Key   flowtable.Key // as it leaves the interface
	Terms terms
	Acked [2]uint32 // by the direction of the data
	Seen  uint32    // in long ticks
}

// handshakes is the file in which one acnsd leaves its connections' terms to the next.
type handshakes struct {
	path    string // empty if there is none
	log     *slog.Logger
	earlier []record                 // as found at the start; never changed
	byKey   map[flowtable.Key]record // the same
	// unsettled are those of them whose fate the table has not shown.
	unsettled    map[flowtable.Key]bool
	saveAt       time.Duration
	saved, draft []byte
	failing      bool
}

// Remember makes c keep its connections' terms in a file, and take those that are
// there. It is called before any other method. A file that is unfit is passed over.
func (c *Conditioner) Remember(path string, log *slog.Logger) {
	c.handshakes = handshakes{path: path, log: log, byKey: map[flowtable.Key]record{}, unsettled: map[flowtable.Key]bool{}, saveAt: Now() + saveEvery}
	records, err := readRecords(path)
	if err != nil && !errors.Is(err, fs.ErrNotExist) {
		log.Warn("open connections are steered only if conntrack saw them begin", "file", path, "problem", err)
	}
	c.handshakes.earlier = records[:min(len(records), len(c.table))]
	for _, r := range c.handshakes.earlier {
		c.handshakes.byKey[r.Key], c.handshakes.unsettled[r.Key] = r, true
	}
}

// Save brings that file up to date if it is time. Call it once a second.
func (c *Conditioner) Save() {
	if now := Now(); now >= c.handshakes.saveAt-saveEvery/4 { // a call may come a little early
		c.handshakes.save(now, c.wholeTable())
	}
}

func readRecords(path string) ([]record, error) {
	data, err := wholefile.Read(path)
	if err != nil {
		return nil, err
	}
	body, known := bytes.CutPrefix(data, []byte(fileHeader))
	if !known {
		return nil, fmt.Errorf("it does not begin with %q", fileHeader)
	}
	size, end := binary.Size(record{}), len(data)-crc32.Size
	if len(body)%size != crc32.Size || crc32.ChecksumIEEE(data[:end]) != binary.BigEndian.Uint32(data[end:]) {
		return nil, errors.New("it is damaged")
	}
	records := make([]record, len(body)/size)
	_, err = binary.Decode(body, binary.BigEndian, records)
	return records, err
}

// recall returns a connection's saved terms. It goes by the packets of one
// direction, which tell how far both have got.
func (h *handshakes) recall(c *bpfConnection, dir direction) (terms, bool) {
	r, found := h.byKey[c.wireKey(egress)]
	own, back := c.Flows[dir].Sent.Value-r.Acked[dir], c.Flows[dir.opposite()].Acked.Value-r.Acked[dir.opposite()]
	forward := int32(own) >= 0 && int32(back) >= 0
	return r.Terms, found && c.Flows[dir].Sent.At != 0 && forward && bits.Len32(own)+bits.Len32(back) <= maxAdvanceBits
}

// save brings the file up to date. A failure costs only the next start, so it is logged.
func (h *handshakes) save(now time.Duration, table []bpfConnection) {
	if h.path == "" {
		return
	}
	h.draft = h.appendRecords(append(h.draft[:0], fileHeader...), now, table)
	err := h.write()
	if err != nil && !h.failing {
		h.log.Warn("cannot save what open connections need to be steered after a restart", "problem", err)
	}
	h.saveAt, h.failing = now+saveEvery, err != nil
}

// appendRecords adds the table's connections, and then the earlier ones that have yet
// to send. They are no more than the table has places.
func (h *handshakes) appendRecords(b []byte, now time.Duration, table []bpfConnection) []byte {
	room := len(table)
	for i := range table {
		c := &table[i]
		serial := atomic.LoadUint32(&c.Serial)
		if state(c.State) == notTCP || state(c.State) == midstream {
			continue
		}
		if len(h.unsettled) > 0 {
			delete(h.unsettled, c.wireKey(egress))
		}
		if state(c.State) != steerable || !c.Timed || c.Closed || since(c.Seen, now) >= keepFor {
			continue
		}
		r := record{c.wireKey(egress), terms{c.Sack, c.Scale}, [2]uint32{c.Flows[egress].Acked.Value, c.Flows[ingress].Acked.Value}, c.Seen}
		if atomic.LoadUint32(&c.Serial) == serial {
			b, room = r.appendTo(b), room-1
		}
	}
	for i := 0; i < len(h.earlier) && len(h.unsettled) > 0 && room > 0; i++ {
		if r := &h.earlier[i]; since(r.Seen, now) >= keepFor {
			delete(h.unsettled, r.Key)
		} else if h.unsettled[r.Key] {
			b, room = r.appendTo(b), room-1
		}
	}
	return b
}

// appendTo encodes r as package binary would, without reflection.
func (r *record) appendTo(b []byte) []byte {
	be := binary.BigEndian
	b = append(append(b, r.Key.Src[:]...), r.Key.Dst[:]...)
	b = be.AppendUint16(be.AppendUint16(b, r.Key.SrcPort), r.Key.DstPort)
	b = append(b, r.Key.Protocol, byte(flag(r.Terms.SACK)), r.Terms.Scale[0], r.Terms.Scale[1])
	return be.AppendUint32(be.AppendUint32(be.AppendUint32(b, r.Acked[0]), r.Acked[1]), r.Seen)
}

// write makes the draft the file's content. Without records there is no file.
func (h *handshakes) write() (err error) {
	empty := len(h.draft) == len(fileHeader)
	switch h.draft = binary.BigEndian.AppendUint32(h.draft, crc32.ChecksumIEEE(h.draft)); {
	case bytes.Equal(h.draft, h.saved):
	case !empty:
		err = wholefile.Write(h.path, h.draft)
	default:
		if err = os.Remove(h.path); errors.Is(err, fs.ErrNotExist) {
			err = nil
		}
	}
	if err == nil {
		h.draft, h.saved = h.saved, h.draft
	}
	return err
}
