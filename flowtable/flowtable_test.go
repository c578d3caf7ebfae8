package flowtable

import (
	"encoding/binary"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"
)

func key(n int) *Key {
	k := &Key{Src: [16]byte{10: 0xff, 0xff}, Dst: [16]byte{0x20, 0x01, 0x0d, 0xb8, 15: 1}, DstPort: 443, Protocol: 6}
	binary.BigEndian.PutUint32(k.Src[12:], uint32(n))
	return k
}

func TestKeyEnds(t *testing.T) {
	k := key(0xc0000201)
	if got := fmt.Sprint(k.Source(), k.Destination()); got != "192.0.2.1:0 [2001:db8::1]:443" {
		t.Errorf("ends are %s", got)
	}
}

func TestLifeOfAFlow(t *testing.T) {
	type step struct {
		after   time.Duration
		event   Event
		created bool
	}
	for name, steps := range map[string][]step{
		"silence ends it":         {{0, Open, true}, {IdleTimeout - 1, Data, false}, {IdleTimeout, Data, true}},
		"FIN shortens its life":   {{0, Data, true}, {0, Close, false}, {Linger - 1, Continue, false}, {Linger, Continue, true}},
		"its ports are reused":    {{0, Data, true}, {0, Close, false}, {1, Open, true}},
		"a stray SYN is harmless": {{0, Data, true}, {time.Second, Open, false}},
		"a forged RST is undone":  {{0, Data, true}, {0, Close, false}, {1, Data, false}, {2 * Linger, Data, false}},
	} {
		t.Run(name, func(t *testing.T) {
			table := New[int](8)
			var now, born time.Duration
			for i, s := range steps {
				if now += s.after; s.created {
					born = now
				}
				e, created := table.Touch(now, key(1), s.event)
				if created != s.created || e.Age(now) != now-born || (e.State == 0) != created {
					t.Fatalf("step %d: created %v, age %v, state %d", i, created, e.Age(now), e.State)
				}
				e.State++
			}
		})
	}
}

func TestFloodSparesEstablishedFlows(t *testing.T) {
	const capacity, established, flood = 4096, 1000, 1_000_000
	for _, repeats := range []int{1, ProvenAfter} {
		table := New[int](capacity)
		for n := range established * ProvenAfter {
			table.Touch(0, key(n%established), Data)
		}
		// The established flows stay silent, which is their worst case.
		var now time.Duration
		for n := range flood / repeats {
			now += 4 * time.Microsecond
			for range repeats {
				table.Touch(now, key(established+n), Open)
			}
		}
		for n := range established {
			if e, created := table.Touch(now, key(n), Data); e == nil || created {
				t.Fatalf("%d packets a spoofed flow: established flow %d was lost", repeats, n)
			}
		}
		if s := table.Stats(); s.Flows != capacity || s.Evicted == 0 || s.Refused == 0 {
			t.Errorf("%d packets a spoofed flow: %+v", repeats, s)
		}
	}
}

func TestBusyFlowGetsInDuringAFlood(t *testing.T) {
	table := New[int](4096)
	random := rand.New(rand.NewPCG(1, 1))
	packets := 0
	for n := 1; n < 300_000; n++ { // 3 s of 100,000 flows a second
		now := time.Duration(n) * 10 * time.Microsecond
		if n > 50_000 && random.IntN(100) == 0 {
			if e, _ := table.Touch(now, key(0), Data); e != nil {
				e.State++
				packets = e.State
			}
		}
		table.Touch(now, key(n), Open)
	}
	if packets < 2000 {
		t.Errorf("the flow was tracked for %d of about 2,500 packets", packets)
	}
}

func TestResizeKeepsProtectedFlowsFirst(t *testing.T) {
	table := New[int](64)
	for n := range 10*ProvenAfter + 30 {
		if n < 10*ProvenAfter {
			n %= 10
		}
		e, _ := table.Touch(0, key(n), Data)
		e.State = n
	}
	for _, c := range []struct{ capacity, flows int }{{100, 40}, {20, 20}, {10, 10}} {
		table.Resize(c.capacity)
		if s := table.Stats(); s.Flows != c.flows || s.Evicted != uint64(40-c.flows) {
			t.Errorf("capacity %d: %+v", c.capacity, s)
		}
		for n := range 10 {
			if e, created := table.Touch(time.Second, key(n), Data); e == nil || created || e.State != n || e.FirstSeen != 0 {
				t.Errorf("capacity %d: flow %d is %+v", c.capacity, n, e)
			}
		}
	}
}

func TestTouchDoesNotAllocate(t *testing.T) {
	table, k, n := New[[64]byte](64), key(0), 0
	if allocs := testing.AllocsPerRun(1000, func() {
		n++
		k.SrcPort = uint16(n % 200)
		table.Touch(time.Duration(n)*10*time.Millisecond, k, Event(n%4))
	}); allocs != 0 {
		t.Errorf("%v allocations a packet", allocs)
	}
}

// model is the table's policy on one slice, in order of listing.
type model struct {
	capacity int
	flows    []*modelFlow
	stats    Stats
}

type modelFlow struct {
	id, packets         int
	segment             segment
	first, last, listed time.Duration
}

func (f *modelFlow) expired(now time.Duration) bool {
	return now-f.last >= IdleTimeout || f.segment == closing && now-f.last >= Linger
}

func (m *model) in(s segment) []*modelFlow {
	return slices.DeleteFunc(slices.Clone(m.flows), func(f *modelFlow) bool { return f.segment != s })
}

func (m *model) remove(f *modelFlow) {
	m.flows = slices.DeleteFunc(m.flows, func(g *modelFlow) bool { return g == f })
}

func (m *model) list(f *modelFlow, s segment) {
	m.remove(f)
	f.segment, f.listed = s, f.last
	m.flows = append(m.flows, f)
}

func (m *model) expire(now time.Duration) bool {
	for _, s := range []segment{closing, probation, protected} {
		if in := m.in(s); len(in) > 0 && in[0].expired(now) {
			m.remove(in[0])
			return true
		}
	}
	return false
}

func (m *model) admit(now time.Duration, id int) *modelFlow {
	m.expire(now)
	for _, s := range []segment{closing, probation} {
		if in := m.in(s); len(m.flows) == m.capacity && len(in) > 0 && now-in[0].last >= grace {
			m.remove(in[0])
			m.stats.Evicted++
		}
	}
	if len(m.flows) == m.capacity {
		m.stats.Refused++
		return nil
	}
	return &modelFlow{id: id, first: now, segment: probation}
}

func (m *model) touch(now time.Duration, id int, event Event) *modelFlow {
	var f *modelFlow
	if i := slices.IndexFunc(m.flows, func(f *modelFlow) bool { return f.id == id }); i >= 0 {
		if f = m.flows[i]; f.expired(now) || event == Open && f.segment == closing {
			m.remove(f)
			f = nil
		}
	}
	if f == nil {
		if f = m.admit(now, id); f == nil {
			return nil
		}
	}
	f.last = now
	f.packets++
	switch safe := m.in(protected); {
	case event == Close || f.segment == closing && event != Data:
		m.list(f, closing)
	case f.segment == protected && now-f.listed < relistAfter:
	case f.segment == protected, f.packets >= ProvenAfter && len(safe) < m.capacity*7/8:
		m.list(f, protected)
	case f.packets >= ProvenAfter && len(safe) > 0 && now-safe[0].last >= QuietAfter:
		m.list(safe[0], probation)
		m.list(f, protected)
	default:
		m.list(f, probation)
	}
	return f
}

func TestAgainstModel(t *testing.T) {
	events := []Event{Data, Data, Data, Data, Data, Data, Continue, Continue, Open, Close}
	for _, capacity := range []int{1, 2, 9, 32} {
		random := rand.New(rand.NewPCG(7, uint64(capacity)))
		table, m := New[int](capacity), &model{capacity: capacity}
		var now time.Duration
		for step := range 30_000 {
			pace := []time.Duration{10 * time.Millisecond, 200 * time.Millisecond, 3 * time.Second}[step/500%3]
			now += time.Duration(random.Int64N(int64(pace)))
			id, event := random.IntN(1+random.IntN(3*capacity)), events[random.IntN(len(events))]
			e, created := table.Touch(now, key(id), event)
			want := m.touch(now, id, event)
			if (e == nil) != (want == nil) {
				t.Fatalf("capacity %d, step %d: got %+v, want %+v", capacity, step, e, want)
			}
			if e != nil {
				if e.State++; e.State != want.packets || e.FirstSeen != want.first || created != (want.packets == 1) {
					t.Fatalf("capacity %d, step %d: got %+v, want %+v", capacity, step, e, want)
				}
			}
			if step%97 == 0 {
				table.Expire(now, capacity)
				for more := true; more; {
					more = m.expire(now)
				}
			}
			alive := 0
			for range table.All(now) {
				alive++
			}
			wantAlive := len(slices.DeleteFunc(slices.Clone(m.flows), func(f *modelFlow) bool { return f.expired(now) }))
			if m.stats.Flows = len(m.flows); table.Stats() != m.stats || alive != wantAlive {
				t.Fatalf("capacity %d, step %d: %+v with %d alive, want %+v with %d", capacity, step, table.Stats(), alive, m.stats, wantAlive)
			}
		}
		if m.stats.Evicted == 0 || m.stats.Refused == 0 {
			t.Errorf("capacity %d: the run never filled the table: %+v", capacity, m.stats)
		}
	}
}
