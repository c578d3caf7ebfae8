package conditioner

import (
	"errors"
	"log/slog"
	"math/rand/v2"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"
	"unsafe"

	"github.com/cilium/ebpf"
	"github.com/google/go-cmp/cmp"
	"github.com/google/go-cmp/cmp/cmpopts"
	"golang.org/x/sys/unix"

	"acns/internal/lab/roottest"
	"acns/internal/router/loop"
	"acns/internal/router/qdisc"
)

// mapApart is a mapper whose caches never write back, and never fetch.
func mapApart(m *ebpf.Map) ([]byte, error) {
	return unix.Mmap(-1, 0, int(m.MaxEntries()*m.ValueSize()), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_PRIVATE|unix.MAP_ANONYMOUS)
}

// line is a cache's copy of a word. Its writes reach the other line when crosses says so.
type line struct {
	value   uint32
	other   *line
	crosses func() bool
}

func (l *line) read() (uint32, error) { return l.value, nil }

func (l *line) write(value uint32) error {
	if l.value = value; l.crosses() {
		l.other.value = value
	}
	return nil
}

func TestViewsAgreeOnlyIfEveryWriteCrosses(t *testing.T) {
	random := rand.New(rand.NewPCG(1, 0))
	chance := func(p float64) func() bool { return func() bool { return random.Float64() < p } }
	for _, c := range [][2]float64{{1, 1}, {0, 0}, {1, 0}, {0, 1}, {1, 0.5}, {0.5, 1}} {
		for range 1000 {
			a := &line{crosses: chance(c[0])}
			a.other = &line{crosses: chance(c[1]), other: a}
			if got, err := agree(a, a.other); err != nil || got != (c == [2]float64{1, 1}) {
				t.Fatalf("with the chances %v they agree: %v, %v", c, got, err)
			}
		}
	}
}

// run is a Conditioner that a test drives by the loop's interfaces alone.
type run struct {
	*rig
	c *Conditioner
}

func newRun(t *testing.T, maxFlows int, mmap mapper) run {
	t.Helper()
	roottest.Require(t)
	c, err := open(maxFlows, true, mmap)
	must(t, err)
	t.Cleanup(func() { must(t, c.Close()) })
	c.nat.absent = true
	c.setLink(qdisc.Link{MTU: 1500, HeaderLen: ethernetLen})
	r := run{&rig{TB: t, program: c.program, now: time.Hour, hung: true}, c}
	r.order(0)
	return r
}

func newMirroredRun(t *testing.T, maxFlows int) run {
	t.Helper()
	r := newRun(t, maxFlows, mapApart)
	if _, queued := r.c.listings.(*listingQueue); r.tableMirror == nil || len(r.mapped) > 0 || !queued {
		t.Fatal("something is mapped, although the kernel does not see it")
	}
	return r
}

func (r run) order(stride uint32) {
	var drained [qdisc.LaneLimit]time.Duration
	for lane := range drained {
		drained[lane] = r.now - ms
	}
	for _, dir := range []loop.Direction{loop.Upload, loop.Download} {
		r.c.Order(r.now, dir, loop.Orders{Rate: 10 * mbit, FirstWindow: firstWindow, Lanes: loop.Lanes{
			Express: 5 * mbit, Small: mbit, Large: mbit / 10, Drained: &drained, AckStride: stride,
		}})
	}
}

// kernelsTable reads the table past any copy.
func (r run) kernelsTable() (table []bpfConnection) {
	for key := range r.Connections.MaxEntries() {
		var set bpfSet
		must(r, r.Connections.Lookup(key, &set))
		table = append(table, set.Ways[:]...)
	}
	return table
}

// step is all that can be seen of a moment in a run.
type step struct {
	Window            uint16
	Passed            bool
	Lane              uint32
	Unlisted, Dropped uint32
	Lowered           uint64
	Live              int
	Connections       []loop.Connection
	Counters          []loop.Counters
}

// play sends the packets of more connections than the table holds, and gives orders at random.
func (r run) play() (steps []step) {
	random := rand.New(rand.NewPCG(2, 0))
	var uploads []*upload
	var followed []loop.Entry
	for n := range 3000 {
		if r.now += 3 * ms; n%100 == 0 {
			r.now += steerableGrace / 4
			r.order(0)
			uploads = append(uploads[max(len(uploads)-2, 0):], r.upload(n).open())
		}
		var s step
		u := uploads[random.IntN(len(uploads))]
		ack := u.data(fullSegment)
		s.Lane = r.left.CB[classWord]
		s.Window, s.Passed = u.send(u.pair, ingress, ack)
		for e := r.c.Listed(); e != nil; e = r.c.Listed() {
			followed = append(followed, e)
		}
		followed = slices.DeleteFunc(followed, func(e loop.Entry) bool {
			counters, ours := e.Counters(r.now)
			s.Connections, s.Counters = append(s.Connections, e.Connection(r.now)), append(s.Counters, counters)
			if !ours || random.IntN(400) == 0 {
				e.Release()
				return true
			}
			e.Order(loop.FlowOrder{Window: 20_000 + random.Uint32N(50_000), Lane: qdisc.FirstOwnLane + qdisc.Lane(random.IntN(2)), Chance: float64(random.IntN(2)) / 10})
			return false
		})
		s.Unlisted, s.Dropped, s.Live = r.c.Unlisted(loop.Upload), r.c.Dropped(loop.Upload), len(r.c.Entries(r.now, loop.Upload))
		r.order(random.Uint32N(2) * 3 * fullSegment)
		s.Lowered = r.c.Status(loop.Upload).WindowsLowered
		steps = append(steps, s)
	}
	return steps
}

// steerableGrace is the silence after which the programs give a steered connection's place away.
const steerableGrace = 30 * time.Second

func TestAMirroredTableWorksAsAMappedOne(t *testing.T) {
	const places = 2 * ways
	mapped, mirrored := newRun(t, places, mapShared), newMirroredRun(t, places)
	want, got := mapped.play(), mirrored.play()
	for i := range want {
		if diff := cmp.Diff(want[i], got[i], cmpopts.EquateComparable(loop.Connection{})); diff != "" {
			t.Fatalf("step %d (-mapped +mirrored):\n%s", i, diff)
		}
	}
	table := mirrored.kernelsTable()
	if !slices.Equal(table, mapped.kernelsTable()) {
		t.Error("the kernel's tables differ")
	}
	last := got[len(got)-1]
	if last.Lowered == 0 || last.Unlisted == 0 || last.Dropped == 0 || len(last.Counters) == 0 || !slices.ContainsFunc(table, func(c bpfConnection) bool { return c.Serial > 1 }) {
		t.Errorf("the run has left something untried: %+v", last)
	}
}

// listed returns a connection that is busy, and its flow.
func (r run) listed() (*upload, entry) {
	u := r.upload(0).open()
	for range 100 {
		u.steered()
		if e, ok := r.c.Listed().(entry); ok {
			return u, e
		}
	}
	r.Fatal("the flow is not listed")
	return nil, entry{}
}

func TestAMirrorsWriteKeepsWhatAPacketWroteMeanwhile(t *testing.T) {
	r := newMirroredRun(t, ways)
	u, e := r.listed()
	var byPackets bpfFlow
	tries := 0
	e.edit(func(c *bpfConnection) {
		if tries++; tries == 1 {
			// It is sent again, which is counted in the very word that has Unlisted.
			u.sent -= 1000
			u.data(1000)
			byPackets = r.kernelsTable()[e.place].Flows[egress]
		}
		c.Flows[egress].Unlisted, c.Flows[egress].Window = 0, 5000
	})
	want := byPackets
	want.Unlisted, want.Window = 0, 5000
	if got := r.kernelsTable()[e.place].Flows[egress]; got != want || got.Resent != 1 {
		t.Errorf("the kernel has\n%+v, want\n%+v", got, want)
	}
}

func TestAMirrorsWriteSparesThePlacesNextHolder(t *testing.T) {
	r := newMirroredRun(t, ways)
	_, e := r.listed()
	e.edit(func(c *bpfConnection) {
		for n := range ways {
			r.now += 2 * steerableGrace
			r.upload(1 + n).open().steered()
		}
		c.Flows[egress].Window = 5000
	})
	if c := r.kernelsTable()[e.place]; c.Serial == e.serial || c.Flows[egress].Window != 0 {
		t.Errorf("the place holds %+v", c)
	}
}

func TestSteeringGoesOnAfterARestartWithAMirror(t *testing.T) {
	path, log := filepath.Join(t.TempDir(), "handshakes"), slog.New(slog.DiscardHandler)
	first, second := newMirroredRun(t, 64), newMirroredRun(t, 64)
	first.c.Remember(path, log)
	first.now = Now()
	first.order(0)
	u := first.upload(0).open()
	first.c.handshakes.saveAt = 0
	first.c.Save()

	second.c.Remember(path, log)
	u.rig, second.now = second.rig, first.now
	second.order(0)
	u.steered()
	for _, e := range second.c.Entries(second.now, loop.Upload) {
		second.shortOfMemory(unix.BPF_PROG_TEST_RUN, func() {
			if _, certain := e.Inside(); certain {
				t.Error("the terms are not written, and the loop would not ask again")
			}
		})
		e.Inside()
	}
	if !slices.ContainsFunc(make([]int, 20), func(int) bool { return u.steered() }) {
		t.Errorf("not steered: %+v", second.c.Entries(second.now, loop.Upload))
	}
}

func TestAQueuedListingIsAnnounced(t *testing.T) {
	r, announced := newMirroredRun(t, 64), make(chan struct{}, 1)
	watch, err := r.c.OnListing(func() {
		select {
		case announced <- struct{}{}:
		default:
		}
	})
	must(t, err)
	defer watch.Close()
	if time.Sleep(3 * usualRoundTrip); len(announced) > 0 || r.c.Listed() != nil {
		t.Error("there is word of a listing before any")
	}
	u := r.upload(0).open()
	for range 100 {
		u.steered()
	}
	select {
	case <-announced:
	case <-time.After(30 * time.Second):
		t.Fatal("there is no word of the listing")
	}
	if r.c.Listed() == nil {
		t.Error("the listing is lost")
	}
}

// relist takes a flow's listing, releases the flow, and has it listed again.
func (r run) relist(u *upload) {
	r.Helper()
	e := r.c.Listed()
	if e == nil {
		r.Fatal("the listing is lost")
	}
	e.Release()
	u.data(fullSegment)
	u.data(fullSegment)
}

// listTwiceRoundTheRing returns a connection whose latest listing waits.
func (r run) listTwiceRoundTheRing() *upload {
	u := r.upload(0).open()
	u.data(fullSegment)
	u.data(fullSegment)
	for range 2 * r.Listings.MaxEntries() / listingSize {
		r.relist(u)
	}
	return u
}

// A watcher that polled would hear of a listing again and again, for as long as it waits.
func TestAQueuedListingIsAnnouncedWithoutPolling(t *testing.T) {
	r := newMirroredRun(t, 64)
	u := r.listTwiceRoundTheRing()
	time.Sleep(usualRoundTrip) // for the last of those wake-ups
	announced := make(chan struct{}, 100)
	watch, err := r.c.OnListing(func() { announced <- struct{}{} })
	must(t, err)
	defer watch.Close()
	for range 3 {
		select {
		case <-announced:
		case <-time.After(30 * time.Second):
			t.Fatal("there is no word of the listing")
		}
		// A new watch looks at once, and is then told of what waits.
		if time.Sleep(5 * usualRoundTrip); len(announced) > 1 {
			t.Fatalf("there is word of it %d more times", len(announced))
		}
		for len(announced) > 0 {
			<-announced
		}
		r.relist(u)
	}
}

func TestNoListingIsLostIfTheRingsPositionsNeverCross(t *testing.T) {
	r := newMirroredRun(t, 64)
	if q, ok := r.c.listings.(*listingQueue); ok { // newMirroredRun has seen to that
		q.consumed = new(uintptr)
	}
	r.relist(r.listTwiceRoundTheRing())
}

func TestAMirrorThatCannotBeMadeSaysWhy(t *testing.T) {
	roottest.Require(t)
	var side bpfSide
	frozen, err := ebpf.NewMap(&ebpf.MapSpec{Type: ebpf.Array, KeySize: wordSize, ValueSize: uint32(len(wordsOf(&side)) * wordSize), MaxEntries: 1, Flags: unix.BPF_F_RDONLY_PROG})
	must(t, err)
	defer frozen.Close()
	if _, err := newMirror[bpfSide](frozen, 0, sideSwaps); !errors.Is(err, unix.EACCES) || !strings.Contains(err.Error(), "caches") {
		t.Errorf("the error is %v", err)
	}
}

func TestATurnAllocatesNothing(t *testing.T) {
	for name, r := range map[string]run{"mapped": newRun(t, 64, mapShared), "mirrored": newMirroredRun(t, 64)} {
		_, e := r.listed()
		if n := testing.AllocsPerRun(100, func() {
			r.c.Listed()
			e.Counters(r.now)
			e.Order(loop.FlowOrder{Window: 5000})
			e.Release()
			r.c.Unlisted(loop.Upload)
			r.c.Order(r.now, loop.Upload, loop.Orders{FirstWindow: firstWindow})
			r.c.HasListing()
		}); n != 0 {
			t.Errorf("%s, it allocates %v times", name, n)
		}
	}
}

// intercept shows each of the mirrors' system calls to f, which may fail it.
func (r run) intercept(f func(command uintptr) unix.Errno) {
	call := func(command uintptr, attr unsafe.Pointer, size uintptr) unix.Errno {
		if errno := f(command); errno != 0 {
			return errno
		}
		return callKernel(command, attr, size)
	}
	r.tableMirror.call, r.sidesMirror.call = call, call
}

func TestAMirrorsOrderTakesOneReadAndOneWrite(t *testing.T) {
	r := newMirroredRun(t, 64)
	_, e := r.listed()
	var calls []uintptr
	r.intercept(func(command uintptr) unix.Errno {
		calls = append(calls, command)
		return 0
	})
	r.now += 4 * ms
	r.order(fullSegment)
	e.Order(loop.FlowOrder{Window: 5000, Limit: mbit, Lane: qdisc.FirstOwnLane})
	e.Release()
	if want := slices.Repeat([]uintptr{unix.BPF_MAP_LOOKUP_ELEM, unix.BPF_PROG_TEST_RUN}, 4); !slices.Equal(calls, want) {
		t.Errorf("two sides, an order and a release take the calls %v, want %v", calls, want)
	}
	var side bpfSide
	must(t, r.Sides.Lookup(uint32(ingress), &side))
	if side.OrderedAt != ticks(r.now) || slices.ContainsFunc(side.Drained[:], func(at uint32) bool { return at != ticks(r.now-ms) }) {
		t.Errorf("at %d the kernel has orders of %d, and the lanes %v", ticks(r.now), side.OrderedAt, side.Drained)
	}
}

func TestAMirrorWritesMoreWordsThanOneRunTakes(t *testing.T) {
	r := newMirroredRun(t, ways)
	_, e := r.listed()
	want := r.kernelsTable()[e.place]
	want.Flows[egress], want.Flows[ingress] = want.Flows[ingress], want.Flows[egress]
	e.edit(func(c *bpfConnection) { c.Flows = want.Flows })
	if got := r.kernelsTable()[e.place]; got != want {
		t.Errorf("the kernel has\n%+v, want\n%+v", got, want)
	}
}

// shortOfMemory fails the mirrors' calls of one command while do runs.
func (r run) shortOfMemory(failing uintptr, do func()) {
	r.intercept(func(command uintptr) unix.Errno {
		if command == failing {
			return unix.ENOMEM
		}
		return 0
	})
	do()
	r.tableMirror.call, r.sidesMirror.call = callKernel, callKernel
}

func TestAFailedReleaseIsRepeated(t *testing.T) {
	for _, command := range []uintptr{unix.BPF_MAP_LOOKUP_ELEM, unix.BPF_PROG_TEST_RUN} {
		r := newMirroredRun(t, 64)
		u, e := r.listed()
		e.Order(loop.FlowOrder{Window: 5000})
		r.shortOfMemory(command, func() {
			e.Release()
			r.order(0)
		})
		r.order(0)
		if window := r.kernelsTable()[e.place].Flows[egress].Window; window != 0 {
			t.Errorf("command %d: the window stays %d", command, window)
		}
		for range 100 {
			u.steered()
		}
		if r.c.Listed() != e {
			t.Errorf("command %d: the flow is not listed again", command)
		}
		e.Order(loop.FlowOrder{Window: 6000})
		if r.order(0); r.kernelsTable()[e.place].Flows[egress].Window != 6000 {
			t.Errorf("command %d: the flow is released once too often", command)
		}
	}
}

func TestAListingOutlastsAFailedRead(t *testing.T) {
	r := newMirroredRun(t, 64)
	u := r.upload(0).open()
	for range 100 {
		u.steered()
	}
	var e loop.Entry
	if r.shortOfMemory(unix.BPF_MAP_LOOKUP_ELEM, func() { e = r.c.Listed() }); e == nil && r.c.HasListing() {
		e = r.c.Listed()
	}
	if e == nil {
		t.Fatal("the listing is lost")
	} else if _, ours := e.Counters(r.now); !ours || r.c.Listed() != nil {
		t.Errorf("the listed flow has its place: %v; or it is listed twice", ours)
	}
}
