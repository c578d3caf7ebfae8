package qdisc

import (
	"bytes"
	"os"
	"slices"
	"testing"
	"testing/fstest"

	"github.com/mdlayher/netlink"
	"github.com/vishvananda/netlink/nl"
	"go.uber.org/goleak"
	"golang.org/x/sys/unix"

	"acns/marker"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var ethernet = Link{Name: "wan", Index: 3, MTU: 1500, HeaderLen: 14, txQueueLen: 1000}

// described returns n as the kernel would describe it.
func described(n node) []byte {
	return n.encode(attribute(nl.TCA_STATS2,
		attribute(nl.TCA_STATS_BASIC, nl.Uint64Attr(1<<40), nl.Uint64Attr(9)),
		attribute(nl.TCA_STATS_QUEUE, words(2, 3028, 7, 0, 0)),
	))
}

func TestShaperIsReadBack(t *testing.T) {
	for rate, limit := range map[marker.Rate]uint32{125_000: 72_000, 1_250_000: 125_000, 12_500_000_000: 64 << 20} {
		n, err := parseNode(netlink.Message{Data: described(Shape{Rate: rate, Framing: marker.Framing{Overhead: 18}}.single(ethernet))})
		if err != nil {
			t.Fatal(err)
		}
		if b := n.bucket(); !n.isShaper() || n.index != 3 || b.ceiling != rate || b.assured != rate || b.framing.Overhead != 18 || n.limit(ethernet) != limit {
			t.Errorf("rate %d: read %+v with limit %d, want limit %d", rate, b, n.limit(ethernet), limit)
		}
		if want := (Stats{Sent: 1 << 40, Backlog: 3028, Waiting: 2, Drops: 7}); n.stats != want {
			t.Errorf("read %+v, want %+v", n.stats, want)
		}
	}
}

func TestLimitsInPacketsCountFullFrames(t *testing.T) {
	for want, n := range map[uint32]node{
		5000:        {Kind: "bfifo", Options: words(5000)},
		50 * 1514:   {Kind: "pfifo", Options: words(50)},
		200 * 1514:  {Kind: "fq_codel", Options: attribute(codelLimit, words(200))},
		1000 * 1514: {Kind: "unheard_of", Options: []byte{1, 2, 3}},
		1<<32 - 1:   {Kind: "pfifo", Options: words(1 << 30)},
	} {
		if got := n.limit(ethernet); got != want {
			t.Errorf("%s holds %d bytes, want %d", n.Kind, got, want)
		}
	}
}

func TestStoreKeepsNamespacesApart(t *testing.T) {
	dir := t.TempDir()
	ours, theirs := store{dir, "qdisc-1-"}, store{dir, "qdisc-11-"}
	tree := []node{{Kind: "pfifo", Handle: 1 << 16, Parent: parentRoot, Options: words(5)}}
	save := func(r *record) { r.Nodes = tree }
	for _, err := range []error{ours.amend(2, save), ours.amend(3, save), theirs.amend(2, save), ours.keep([]int{3})} {
		if err != nil {
			t.Fatal(err)
		}
	}
	if got, err := ours.load(2); got.Nodes != nil || err != nil {
		t.Errorf("a deleted record gives %v, %v", got, err)
	}
	for s, index := range map[store]int{ours: 3, theirs: 2} {
		if got, err := s.load(index); err != nil || len(got.Nodes) != 1 || !bytes.Equal(got.Nodes[0].Options, words(5)) {
			t.Errorf("%s gives %v, %v", s.path(index), got, err)
		}
	}
	if err := os.WriteFile(ours.path(3), []byte(`{"version":2}`), 0o600); err != nil {
		t.Fatal(err)
	}
	if _, err := ours.load(3); err == nil {
		t.Error("a record of an unknown version was accepted")
	}
}

func TestMissingModules(t *testing.T) {
	dir := fstest.MapFS{
		"modules.builtin": {Data: []byte("kernel/net/sched/sch_tbf.ko\n")},
		"modules.dep":     {Data: []byte("kernel/net/sched/cls_u32.ko.xz:\n")},
	}
	if got := missingFrom(dir, []string{"sch_tbf", "ifb", "cls_u32"}); !slices.Equal(got, []string{"ifb"}) {
		t.Errorf("missing %v, want ifb", got)
	}
	if got := missingFrom(fstest.MapFS{}, []string{"ifb"}); got != nil {
		t.Errorf("without lists, %v is said to be missing", got)
	}
}

// No message makes a decoder panic, and one that parses survives being stored.
func FuzzNode(f *testing.F) {
	f.Add(described(Shape{Rate: 1 << 33, Framing: marker.Framing{Overhead: -4}}.single(ethernet)), false)
	f.Add(described(node{Kind: "htb", Options: attribute(nl.TCA_HTB_PARMS, make([]byte, nl.SizeofTcHtbCopt))}), true)
	f.Add(described(node{Kind: "fw", Handle: 1, Options: attribute(nl.TCA_FW_MASK, words(1))}), false)
	selector := append([]byte{nl.TC_U32_TERMINAL, 0, 1}, make([]byte, nl.SizeofTcU32Sel+nl.SizeofTcU32Key-3)...)
	f.Add(described(node{Kind: "u32", Handle: 1, Options: attribute(nl.TCA_U32_SEL, selector)}), false)
	f.Fuzz(func(t *testing.T, body []byte, class bool) {
		m := netlink.Message{Data: body}
		if class {
			m.Header.Type = unix.RTM_NEWTCLASS
		}
		n, err := parseNode(m)
		if err != nil {
			return
		}
		if b := n.bucket(); b.assured > b.ceiling {
			t.Errorf("assured more than the ceiling: %+v", b)
		}
		n.limit(ethernet)
		n.isHTBLeaf()
		parentsFirst([]node{n, n})
		if matches, classes, _ := (htbTree{leaves: []uint32{n.defaultClass()}}).matchesOf(n); len(matches) != len(classes) {
			t.Errorf("%d matches lead to %d classes", len(matches), len(classes))
		}
		m.Data = n.encode()
		again, err := parseNode(m)
		if err != nil || again.Handle != n.Handle || again.Parent != n.Parent || !bytes.Equal(again.Options, n.Options) {
			t.Errorf("%+v came back as %+v, %v", n, again, err)
		}
	})
}
