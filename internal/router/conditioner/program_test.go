package conditioner

import (
	"testing"
	"time"
	"unsafe"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/btf"

	"acns/internal/lab/roottest"
)

func TestAConnectionTakes256Bytes(t *testing.T) {
	if size := unsafe.Sizeof(bpfConnection{}); size > 256 {
		t.Errorf("it takes %d", size)
	}
}

func TestTheVerifierHasRoomToSpare(t *testing.T) {
	const limit = 1_000_000 / 4
	roottest.Require(t)
	p, err := loadProgram(1, false, mapShared)
	must(t, err)
	defer func() { must(t, p.close()) }()
	for _, code := range []*ebpf.Program{p.AcnsCondOut, p.AcnsCondIn} {
		info, err := code.Info()
		must(t, err)
		n, known := info.VerifiedInstructions()
		if t.Logf("%s: %d instructions verified", info.Name, n); !known || n > limit {
			t.Errorf("%s is too hard to verify", info.Name)
		}
	}
	if mapped, err := Probe(); !mapped || err != nil {
		t.Errorf("mapped: %v, error: %v", mapped, err)
	}
}

func TestTheProgramsNeedNoBTFOfTheKernels(t *testing.T) {
	spec, err := loadBpf()
	must(t, err)
	for name, p := range spec.Programs {
		for i := range p.Instructions {
			if ins := &p.Instructions[i]; btf.CORERelocationMetadata(ins) != nil || ins.IsKfuncCall() {
				t.Errorf("%s needs it for %v", name, ins)
			}
		}
	}
}

// steeredUploads opens connections until some are steered.
func (r *rig) steeredUploads(from, want int) (uploads []*upload) {
	for n := from; n < from+4*want && len(uploads) < want; n++ {
		if u := r.upload(n).open(); u.steered() {
			uploads = append(uploads, u)
		}
	}
	return uploads
}

func TestAFloodEvictsNoSteeredConnection(t *testing.T) {
	for name, flood := range map[string]func(*upload){
		"SYNs": func(u *upload) { u.send(u.pair, egress, u.syn) },
		"SYNs that are answered again and again": func(u *upload) {
			u.send(u.pair, egress, u.syn)
			for range 5 {
				u.send(u.pair, ingress, u.answer)
			}
		},
		"datagrams": func(u *upload) { u.datagram(u.pair, ingress, 100) },
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, 64)
			uploads := r.steeredUploads(0, 24)
			for n := range 10_000 {
				r.now += 2 * ms
				flood(r.upload(1000 + n))
			}
			for i, u := range uploads {
				if !u.steered() {
					t.Errorf("connection %d has lost its place", i)
				}
			}
			if len(uploads) != 24 || r.sides[egress].Untracked+r.sides[ingress].Untracked == 0 {
				t.Errorf("%d connections, and the table was never full", len(uploads))
			}
			r.now += time.Second
			if n := len(r.steeredUploads(100, 16)); n != 16 {
				t.Errorf("a second after the flood, only %d connections found a place", n)
			}
		})
	}
}

func TestAFullTableLeavesNewcomersAloneUntilItsConnectionsRest(t *testing.T) {
	for _, rest := range []time.Duration{time.Minute, tickWrap, 30 * 24 * time.Hour} {
		r := newRig(t, 64)
		if n := len(r.steeredUploads(0, 500)); n != len(r.table) {
			t.Fatalf("%d connections are steered in %d places", n, len(r.table))
		}
		r.now += rest
		if n := len(r.steeredUploads(5000, 500)); n != len(r.table) {
			t.Errorf("after %v, %d newcomers are steered in %d places", rest, n, len(r.table))
		}
	}
}

func TestAConnectionThatRestsForHoursIsStillSteered(t *testing.T) {
	u := newRig(t, 64).upload(0).open()
	if u.now += 5 * time.Hour; !u.steered() {
		t.Error("it is not")
	}
}

// What a firewall drops is never answered.
func TestUnansweredArrivalsYieldTheirPlaces(t *testing.T) {
	r := newRig(t, 64)
	crowd := func() {
		for n := range 5000 {
			r.now += ms / 10
			r.datagram(pairOf(1000+n%500, false), ingress, 100)
		}
	}
	crowd()
	uploads := r.steeredUploads(0, len(r.table)/2)
	crowd()
	for i, u := range uploads {
		if !u.steered() {
			t.Errorf("connection %d has lost its place", i)
		}
	}
	if len(uploads) != len(r.table)/2 {
		t.Errorf("%d connections found a place among %d", len(uploads), len(r.table))
	}
}

func TestFlowsWithoutAPlaceCountAsTheLinkDoes(t *testing.T) {
	const flows, size, overhead = 500, 100, 24
	r := newRig(t, 64)
	r.sides[ingress].Framing.Overhead += overhead
	for n := range flows {
		r.datagram(pairOf(n, false), ingress, size)
	}
	if s := r.sides[ingress]; s.Untracked == 0 || s.Unlisted != flows*(size+overhead) {
		t.Errorf("%d bytes were counted, and %d packets found no place", s.Unlisted, s.Untracked)
	}
}

func TestAListedFlowsBytesCountWithTheOthersUntilItHasAnOrder(t *testing.T) {
	const packets, size = 10, 1000
	r := newRig(t, 64)
	send := func() uint32 {
		for range packets {
			r.datagram(pairOf(0, false), ingress, size)
		}
		return r.sides[ingress].Unlisted
	}
	if counted := send(); counted != packets*size {
		t.Errorf("before the order %d bytes were counted, want %d", counted, packets*size)
	}
	r.entry(pairOf(0, false)).Flows[ingress].Window = openWindow
	if counted := send(); counted != packets*size {
		t.Errorf("after the order the count is %d, want it to stay %d", counted, packets*size)
	}
}
