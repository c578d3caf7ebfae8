package nfqueue

import (
	"errors"
	"fmt"
	"runtime"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"acns/flowtable"
	"acns/internal/router/dataplane/nfqueue/nft"
	"acns/internal/router/dataplane/packet"
	"acns/marker"
	"acns/protocol"
)

const (
	renewEvery = nft.Lease / 8
	// drainBatches covers a full queue, and ends a drain that packets keep up with.
	drainBatches = queueLength / batchSize
	// A few packets come back with our own mark when a chain is added while
	// they are queued. Many mean that something else uses the bits.
	foreignMarksToWarn = 1000
	// retryAfter keeps a lasting fault from spinning.
	retryAfter = 10 * time.Millisecond
)

// ruling is what has been decided for a queued packet.
type ruling struct {
	action  marker.Action
	earlier protocol.Command
	key     flowtable.Key // zero unless the verdict may carry a waiver
	syn     bool
	waive   bool
}

// worker serves one queue.
type worker struct {
	pool     *pool
	socket   *socket
	stopping atomic.Bool
	done     chan struct{}

	decoder      *packet.Decoder
	packets      [batchSize]queued
	rulings      [batchSize]ruling
	verdicts     verdicts
	lulls        lulls
	published    overload // a copy for the other workers, under the pool's mu
	overload     overload
	renewAt      time.Duration // when the lease next needs a marked verdict
	foreignMarks uint64
	failed       bool // an error has been logged
}

func newWorker(p *pool, queue uint16) *worker {
	return &worker{
		pool: p, done: make(chan struct{}), decoder: packet.NewDecoder(),
		verdicts: verdicts{queue: queue, buf: make([]byte, 0, (batchSize+1)*maxVerdictLen)},
	}
}

func startWorker(p *pool, queue uint16) (*worker, error) {
	s, err := bind(queue)
	if err != nil {
		return nil, err
	}
	w := newWorker(p, queue)
	w.socket = s
	go w.run()
	return w, nil
}

func (w *worker) stop() error {
	w.stopping.Store(true)
	if err := w.socket.wake(); err != nil {
		return fmt.Errorf("stop the worker of NFQUEUE %d: %w", w.verdicts.queue, err)
	}
	<-w.done
	return w.socket.close()
}

func (w *worker) run() {
	defer close(w.done)
	// The thread ends with the goroutine, and takes its priority along.
	runtime.LockOSThread()
	favourThread()
	var pace pace
	for wait := true; !w.stopping.Load(); {
		n := w.serve(wait)
		busy := pace.observe(w.pool.now(), n)
		if wait = n == 0 || !busy; !wait && n < batchSize/2 {
			gather()
		}
	}
	for range drainBatches {
		if w.serve(false) == 0 {
			break
		}
	}
}

// serve answers one batch. It returns how many messages there were, taking an
// overrun for a full batch.
func (w *worker) serve(wait bool) int {
	n, err := w.socket.receive(wait)
	switch {
	case err == nil:
	case errors.Is(err, unix.EAGAIN), errors.Is(err, unix.EINTR):
		return 0
	case errors.Is(err, unix.ENOBUFS):
		w.pool.overruns.Add(1)
		return batchSize
	default:
		w.fail(err)
		return 0
	}
	// Errors among the messages say that a verdict came too late: the kernel
	// empties all queues when any base chain is removed.
	packets, probed := w.packets[:0], false
	for i := range n {
		if msg := w.socket.message(i); w.packets[len(packets)].parse(msg) {
			packets = packets[:len(packets)+1]
		} else if isAck(msg) {
			probed = true
		}
	}
	bytes, all := w.judge(packets)
	w.gauge(n == batchSize, probed, all)
	// Should this fail, the next run of passes releases these packets too.
	if err := w.socket.send(w.verdicts.take()); err != nil {
		w.fail(err)
	}
	w.pool.mu.Lock()
	w.pool.backlog.Queued += bytes
	w.published = w.overload
	w.pool.mu.Unlock()
	return n
}

// gauge keeps track of how long packets wait in the socket.
func (w *worker) gauge(full, probed bool, all total) {
	if !full {
		w.overload.caughtUp()
		return
	}
	now := w.pool.now()
	if probed {
		w.overload.probed(now, all)
	}
	if w.overload.behind(now, all) {
		w.verdicts.probe()
	}
}

// judge adds a verdict for each packet. It returns the bytes that it has sent
// on to the queue, and the bottleneck's new total.
func (w *worker) judge(packets []queued) (uint64, total) {
	rulings := w.rulings[:len(packets)]
	w.pool.mu.Lock()
	now, before := w.pool.now(), w.pool.backlog.Judged
	w.decide(now, packets, rulings)
	all := total{w.pool.packets, w.pool.backlog.Judged}
	w.pool.mu.Unlock()

	w.grant(now, rulings)
	for i := range packets {
		w.answer(now, &packets[i], &rulings[i])
	}
	return all.bytes - before, all
}

// decide needs the pool's mu.
func (w *worker) decide(now time.Duration, packets []queued, rulings []ruling) {
	w.pool.backlog.Advance(now)
	own, overloaded := w.pool.overloaded()
	w.pool.engine.SetOverloaded(overloaded)
	w.pool.packets += uint64(len(packets))
	for i := range packets {
		p, r := &packets[i], &rulings[i]
		if *r = (ruling{earlier: w.pool.earlier(p)}); !w.pool.device.Class.Selects(p.priority, p.mark, p.head) {
			continue
		}
		h := w.decoder.Decode(p.head, p.length)
		if h != nil && !h.Bits.CMT && p.mark&uint32(w.pool.marks) == 0 {
			r.key, r.syn = h.Key, h.Flags&protocol.SYN != 0
		}
		if h != nil && !w.pool.cfg.WatchOnly {
			h.Bits = w.pool.writes(p.out).For(h.IPv6).Usable(h.Bits.Raise(r.earlier))
		}
		q := own
		if !overloaded {
			q = w.pool.backlog.Queue()
		}
		if r.action = w.pool.engine.Decide(now, h, q); r.action != marker.Drop && h != nil {
			w.pool.backlog.Accept(h.WireSize(w.pool.wire), w.pool.engine.Apart(&h.Key))
		}
	}
}

// earlier returns the command that a download's pool has given a packet that
// is on its way to another bottleneck, if the writer has yet to see it.
func (p *pool) earlier(q *queued) protocol.Command {
	var c protocol.Command
	switch q.mark & uint32(p.marks) {
	case p.marks.CE():
		c = protocol.Freeze
	case p.marks.Fallback():
		c = protocol.Fallback
	default:
		return 0
	}
	if downloads := p.downloads.Load(); p.bottleneck.Ingress || downloads == nil || !slices.Contains(*downloads, q.in) {
		return 0
	}
	return c
}

func (w *worker) answer(now time.Duration, p *queued, r *ruling) {
	marks, action, earlier := w.pool.marks, r.action, r.earlier
	foreign := p.mark&uint32(marks) != 0 && earlier == 0
	if foreign {
		if w.foreignMarks++; w.foreignMarks == foreignMarksToWarn {
			w.pool.log.Warn("something else sets bits of the packet mark that acnsd uses and clears; choose another mark_mask",
				"mark_mask", fmt.Sprintf("%#x", uint32(marks)), "mark", fmt.Sprintf("%#x", p.mark))
		}
	}
	var ours uint32
	switch {
	case action == marker.Drop:
		w.verdicts.drop(p.id)
		return
	case action == marker.Fallback, earlier == protocol.Fallback:
		ours = marks.Fallback()
	case action == marker.Freeze, action == marker.Mark, earlier == protocol.Freeze:
		ours = marks.CE()
	case r.waive:
		ours = marks.Waive()
	case foreign || now >= w.renewAt: // foreign bits would be taken for a command
		ours = marks.Plain()
	default:
		w.verdicts.pass(p.id)
		return
	}
	w.renewAt = now + renewEvery
	w.verdicts.mark(p.id, p.mark&^uint32(marks)|ours)
}

func (w *worker) fail(err error) {
	if !w.failed {
		w.failed = true
		w.pool.log.Error("NFQUEUE worker failed and will keep trying", "queue", w.verdicts.queue, "error", err)
	}
	time.Sleep(retryAfter)
}

// favourThread asks that the calling thread run promptly, since every packet
// waits for it. A short time slice (Linux 6.12) lets it preempt others when it
// wakes, and needs no privilege. A better nice value needs CAP_SYS_NICE or
// RLIMIT_NICE. Real-time scheduling could starve the router in a flood.
func favourThread() {
	const nice, slice = -15, 500 * time.Microsecond
	attr, err := unix.SchedGetAttr(0, 0)
	if err != nil || attr.Policy != unix.SCHED_NORMAL {
		return
	}
	attr.Runtime = uint64(slice)
	favoured := *attr
	favoured.Nice = min(attr.Nice, nice)
	if unix.SchedSetAttr(0, &favoured, 0) != nil {
		_ = unix.SchedSetAttr(0, attr, 0) // a wish, not a need
	}
}
