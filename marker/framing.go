package marker

//go:generate go run acns/bpf/constgen -o bpf/framing_gen.h Cells=CELLS_ atmCell atmPayload ptmCell ptmPayload

// Cells is how a link cuts frames into pieces of a fixed size.
type Cells uint8

// The kinds of cells.
const (
	NoCells Cells = iota
	ATM           // ADSL: 53 bytes carry 48, and a frame's last cell is padded
	PTM           // VDSL2: 65 bytes carry 64, without padding
)

func (c Cells) String() string { return [...]string{"none", "atm", "ptm"}[c] }

// The sizes of cells, and of what they carry, in bytes.
const (
	atmCell, atmPayload = 53, 48
	ptmCell, ptmPayload = 65, 64
)

// Framing is what a link makes of each packet. The zero Framing leaves its
// length as it is.
type Framing struct {
	Overhead int32  // bytes added to the packet; may be negative
	MinFrame uint16 // bytes to which a shorter frame is padded, overhead included
	Cells    Cells
}

// Size returns the bytes of the link that one packet takes, at least 1.
func (f Framing) Size(length uint32) uint32 {
	size := uint32(max(int64(length)+int64(f.Overhead), int64(f.MinFrame), 1))
	switch f.Cells {
	case ATM:
		return (size + atmPayload - 1) / atmPayload * atmCell
	case PTM:
		return size + (size+ptmPayload-1)/ptmPayload*(ptmCell-ptmPayload)
	case NoCells:
	}
	return size
}

// AggregateSize is Size for a packet that leaves as segments. Each repeats its
// first headerLen bytes, and all but the last carry segmentLen of the rest.
// With segmentLen zero, the packet leaves whole.
func (f Framing) AggregateSize(length, headerLen, segmentLen uint32) uint32 {
	if segmentLen == 0 || length <= headerLen {
		return f.Size(length)
	}
	full := (length - headerLen - 1) / segmentLen
	return full*f.Size(headerLen+segmentLen) + f.Size(length-full*segmentLen)
}
