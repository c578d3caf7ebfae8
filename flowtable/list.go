package flowtable

// ref is an index into Table.entries. Entries link to each other by index, so
// the garbage collector has nothing to scan however many there are.
type ref uint32

// segment names one of the table's lists. The first entries of the table are
// not flows but the heads of these circular lists, so a segment is also the
// ref of its head. A head's older link leads to the list's newest entry, and
// its newer link to the oldest.
type segment uint8

const (
	free      segment = iota
	closing           // has sent FIN or RST
	probation         // new, or waiting for room among the protected
	protected         // established
	segments
)

// none ends a hash chain. It is a list's head, and so never a flow.
const none ref = 0

func (t *Table[S]) oldest(s segment) (ref, bool) {
	r := t.entries[s].newer
	return r, r != ref(s)
}

func (t *Table[S]) unlink(r ref) {
	e := &t.entries[r]
	t.entries[e.newer].older = e.older
	t.entries[e.older].newer = e.newer
	t.sizes[e.segment]--
}

// link makes r the newest entry of s.
func (t *Table[S]) link(r ref, s segment) {
	e, head := &t.entries[r], &t.entries[s]
	e.segment, e.older, e.newer, e.listed = s, head.older, ref(s), e.LastSeen
	t.entries[head.older].newer = r
	head.older = r
	t.sizes[s]++
}

func (t *Table[S]) move(r ref, s segment) {
	t.unlink(r)
	t.link(r, s)
}
