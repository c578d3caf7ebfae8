// Package flowtable is a bounded table of flows that a flood cannot flush.
//
// A new flow starts on probation, and is protected once it has sent a few
// packets. A full table makes room from flows that have ended or are on
// probation, least recently seen first, and never from protected ones. These
// may fill seven eighths of the table; after that a flow wins protection only
// from one that has gone quiet.
//
// The hash is keyed afresh for each table. A packet costs O(1) and allocates
// nothing. Time is an argument: any monotonic clock will do.
package flowtable

//go:generate go run acns/bpf/constgen -o bpf/constants_gen.h Event=EVENT_ IdleTimeout Linger ProvenAfter grace QuietAfter

import (
	"hash/maphash"
	"iter"
	"math/bits"
	"time"

	"acns/marker"
)

// How long flows live.
const (
	// IdleTimeout is the silence after which a flow is forgotten.
	IdleTimeout = 30 * time.Second
	// Linger takes its place after FIN or RST. It covers retransmissions.
	Linger = 2 * time.Second
)

const (
	// ProvenAfter is the packets that earn protection. A spoofed SYN with
	// its retransmissions stays below it for as long as it matters.
	ProvenAfter = 4
	// grace is the silence that a flow is allowed before a newcomer may take
	// its place. Without it, a fast flood would turn the table over before
	// any real flow could send its second packet.
	grace = 250 * time.Millisecond
	// QuietAfter is the silence after which a flow may lose its protection.
	QuietAfter = 5 * time.Second
	// relistAfter is how stale a protected flow's place in its list may get.
	// Moving it for every packet would cost two more cache misses.
	relistAfter = time.Second
)

// Event is what a packet says about the life of its flow.
type Event uint8

// The events.
const (
	// Continue is any packet that is none of the others.
	Continue Event = iota
	// Open is a SYN. After Close, it starts a new flow under the same key.
	Open
	// Data is a packet with payload. It undoes a Close, which may be forged.
	Data
	// Close is a FIN or RST.
	Close
)

// Entry is one flow. The table sets Key, FirstSeen and LastSeen; the other
// fields start at zero and are the caller's.
type Entry[S any] struct {
	Key      Key
	Priority marker.Priority
	ACNS     bool // the sender takes commands

	chain        ref // next in the hash bucket
	newer, older ref
	segment      segment
	packets      uint8         // stops at ProvenAfter
	listed       time.Duration // LastSeen when it took its place in its list

	FirstSeen, LastSeen time.Duration
	State               S
}

// Age returns how long the flow has lived at time now.
func (e *Entry[S]) Age(now time.Duration) time.Duration { return now - e.FirstSeen }

func (e *Entry[S]) expired(now time.Duration) bool {
	if e.segment == closing {
		return now-e.LastSeen >= Linger
	}
	return now-e.LastSeen >= IdleTimeout
}

// Stats are a table's counters.
type Stats struct {
	Flows   int    // entries in use
	Evicted uint64 // live flows that had to make room
	Refused uint64 // packets whose flow found no room
}

// Table holds flows, each with a state of type S. It is not safe for
// concurrent use.
type Table[S any] struct {
	seed             maphash.Seed
	buckets          []ref
	entries          []Entry[S] // grows within its capacity, so pointers last
	sizes            [segments]int
	maxProtected     int
	evicted, refused uint64
}

// New returns a table for at most capacity flows. It panics if capacity is
// not positive. Memory is reserved at once, but touched only as flows arrive.
func New[S any](capacity int) *Table[S] {
	if capacity < 1 {
		panic("flowtable: capacity must be positive")
	}
	t := &Table[S]{
		seed:         maphash.MakeSeed(),
		buckets:      make([]ref, 2<<bits.Len(uint(capacity-1))),
		entries:      make([]Entry[S], segments, int(segments)+capacity),
		maxProtected: capacity - (capacity+7)/8,
	}
	for s := range segments {
		t.entries[s].newer, t.entries[s].older = ref(s), ref(s)
	}
	return t
}

// Resize changes the capacity, in time proportional to the number of flows.
// Those that do not fit are evicted, the protected ones last.
func (t *Table[S]) Resize(capacity int) {
	if capacity == cap(t.entries)-int(segments) {
		return
	}
	old := *t
	*t = *New[S](capacity)
	t.evicted, t.refused = old.evicted, old.refused
	for _, s := range []segment{protected, probation, closing} {
		excess := old.sizes[s] - (cap(t.entries) - len(t.entries))
		for from := old.entries[s].newer; from != ref(s); from = old.entries[from].newer {
			if excess--; excess >= 0 {
				t.evicted++
				continue
			}
			r, bucket := ref(len(t.entries)), t.bucket(&old.entries[from].Key)
			t.entries = append(t.entries, old.entries[from])
			t.entries[r].chain, *bucket = *bucket, r
			if s == protected && t.sizes[s] == t.maxProtected {
				t.link(r, probation)
			} else {
				t.link(r, s)
			}
		}
	}
}

// Touch records a packet and returns its flow, and whether the flow is new.
// The entry is nil if there is no room for it, and is otherwise valid until
// the next call of Touch, Expire or Resize.
func (t *Table[S]) Touch(now time.Duration, key *Key, event Event) (e *Entry[S], created bool) {
	bucket := t.bucket(key)
	r := t.find(*bucket, key)
	if e = &t.entries[r]; r != none && (e.expired(now) || event == Open && e.segment == closing) {
		t.remove(r)
		r = none
	}
	if created = r == none; created {
		if r = t.vacancy(now); r == none {
			t.refused++
			return nil, false
		}
		e = &t.entries[r]
		*e = Entry[S]{Key: *key, FirstSeen: now, LastSeen: now, chain: *bucket}
		*bucket = r
		t.link(r, probation)
	}
	e.LastSeen = max(e.LastSeen, now)
	e.packets = min(e.packets+1, ProvenAfter)
	t.place(now, r, event)
	return e, created
}

// Lookup returns a flow that is alive at time now, or nil. It records nothing.
func (t *Table[S]) Lookup(now time.Duration, key *Key) *Entry[S] {
	if r := t.find(*t.bucket(key), key); r != none && !t.entries[r].expired(now) {
		return &t.entries[r]
	}
	return nil
}

// find follows a bucket's chain from r.
func (t *Table[S]) find(r ref, key *Key) ref {
	for r != none && t.entries[r].Key != *key {
		r = t.entries[r].chain
	}
	return r
}

// place moves a flow that was just seen to the list where it belongs.
func (t *Table[S]) place(now time.Duration, r ref, event Event) {
	switch e := &t.entries[r]; {
	case event == Close, e.segment == closing && event != Data:
		t.move(r, closing)
	case e.segment == protected:
		if now-e.listed >= relistAfter {
			t.move(r, protected)
		}
	case e.packets == ProvenAfter && t.roomToProtect(now):
		t.move(r, protected)
	default:
		t.move(r, probation)
	}
}

// roomToProtect reports whether one more flow can be protected, and puts a
// quiet one back on probation if that is what it takes.
func (t *Table[S]) roomToProtect(now time.Duration) bool {
	if t.sizes[protected] < t.maxProtected {
		return true
	}
	r, ok := t.oldest(protected)
	if !ok || now-t.entries[r].LastSeen < QuietAfter {
		return false
	}
	t.move(r, probation)
	return true
}

// vacancy returns an entry that is in no list, or none.
func (t *Table[S]) vacancy(now time.Duration) ref {
	t.Expire(now, 1)
	if t.sizes[free] == 0 {
		if n := len(t.entries); n < cap(t.entries) {
			t.entries = t.entries[:n+1]
			return ref(n)
		}
		if !t.evict(now, closing) && !t.evict(now, probation) {
			return none
		}
	}
	r, _ := t.oldest(free)
	t.unlink(r)
	return r
}

func (t *Table[S]) evict(now time.Duration, s segment) bool {
	r, ok := t.oldest(s)
	if !ok || now-t.entries[r].LastSeen < grace {
		return false
	}
	t.remove(r)
	t.evicted++
	return true
}

// Expire frees up to limit flows that have timed out, and returns how many.
// Touch does as much of it as the table needs; only Stats gains from more.
func (t *Table[S]) Expire(now time.Duration, limit int) int {
	n := 0
	for s := closing; s < segments; s++ {
		for ; n < limit; n++ {
			r, ok := t.oldest(s)
			if !ok || !t.entries[r].expired(now) {
				break
			}
			t.remove(r)
		}
	}
	return n
}

func (t *Table[S]) bucket(key *Key) *ref {
	return &t.buckets[maphash.Comparable(t.seed, *key)&uint64(len(t.buckets)-1)]
}

func (t *Table[S]) remove(r ref) {
	link := t.bucket(&t.entries[r].Key)
	for *link != r {
		link = &t.entries[*link].chain
	}
	*link = t.entries[r].chain
	t.move(r, free)
}

// All yields the flows that are alive at time now, in no particular order.
// The table may be used between two steps, so a caller can let go of its lock;
// flows that come or go meanwhile may or may not be seen.
func (t *Table[S]) All(now time.Duration) iter.Seq[*Entry[S]] {
	return func(yield func(*Entry[S]) bool) {
		for i := int(segments); i < len(t.entries); i++ {
			if e := &t.entries[i]; e.segment != free && !e.expired(now) && !yield(e) {
				return
			}
		}
	}
}

// Stats returns the table's counters.
func (t *Table[S]) Stats() Stats {
	return Stats{
		Flows:   t.sizes[closing] + t.sizes[probation] + t.sizes[protected],
		Evicted: t.evicted,
		Refused: t.refused,
	}
}
