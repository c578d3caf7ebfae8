package integration

import (
	"errors"
	"log/slog"
	"slices"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"acns/internal/lab/network"
	"acns/internal/lab/timed"
	"acns/internal/router/qdisc"
	"acns/marker"
)

// shapedWAN is a shaper without acnsd, on an interface that leads nowhere.
type shapedWAN struct {
	*testing.T
	ns     *network.Namespace
	conn   *qdisc.Conn
	link   qdisc.Link
	shaper *qdisc.Shaper
	queue  qdisc.Queue
}

// udpHeaders is the Ethernet, IPv4 and UDP headers of a datagram.
const udpHeaders = 14 + 20 + 8

func priorityOf(l qdisc.Lane) uint32 { return qdisc.LanesHandle | uint32(l) }

func newShapedWAN(t *testing.T, shape qdisc.Shape) *shapedWAN {
	t.Helper()
	w := &shapedWAN{T: t}
	w.ns, w.conn, w.link = loneWAN(t)
	must(t, w.ns.SetSysctl("net.ipv6.conf.wan.disable_ipv6", "1"))
	feedTool(t, w.ns, "ip -batch -", "address add 10.1.0.1/16 dev wan", "link set wan arp off")
	must(t, w.ns.Do(func() (err error) {
		w.shaper, err = qdisc.NewShaper(w.conn, t.TempDir(), slog.New(slog.DiscardHandler))
		return err
	}))
	w.shape(shape)
	return w
}

func (w *shapedWAN) shape(shape qdisc.Shape) (repaired bool) {
	w.Helper()
	repaired, err := w.shaper.Shape(w.link, shape)
	must(w, err)
	w.queue, err = w.conn.Find(w.link, 0)
	must(w, err)
	w.queue.Framing = shape.Framing
	return repaired
}

func (w *shapedWAN) sample() qdisc.Sample {
	w.Helper()
	s, err := qdisc.NewMonitor(w.conn).Sample(w.queue)
	must(w, err)
	return s
}

// send sends frames of a size, in aggregates of so many segments.
func (w *shapedWAN) send(priority uint32, count, size, segments int) {
	w.Helper()
	must(w, w.ns.Do(func() error {
		fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
		if err != nil {
			return err
		}
		defer unix.Close(fd)
		for _, option := range [][3]int{
			{unix.SOL_SOCKET, unix.SO_PRIORITY, int(int32(priority))},
			{unix.SOL_SOCKET, unix.SO_SNDBUFFORCE, 64 << 20},
			{unix.IPPROTO_UDP, unix.UDP_SEGMENT, size - udpHeaders},
		} {
			if err := unix.SetsockoptInt(fd, option[0], option[1], option[2]); err != nil {
				return err
			}
		}
		payload := make([]byte, (size-udpHeaders)*segments)
		for range count / segments {
			if err := unix.Sendto(fd, payload, 0, &unix.SockaddrInet4{Addr: [4]byte{10, 1, 0, 2}, Port: 9}); err != nil {
				return err
			}
		}
		return nil
	}))
}

// rate returns the bytes of frames a second that leave, while each calls.
func (w *shapedWAN) rate(each func()) float64 {
	w.Helper()
	began, before := time.Now(), w.sample()
	for time.Since(began) < time.Second {
		each()
		time.Sleep(5 * time.Millisecond)
	}
	after := w.sample()
	if after.Backlog == 0 {
		w.Fatal("the queue ran dry")
	}
	return float64(after.Sent-before.Sent) / time.Since(began).Seconds()
}

func TestExpressPassesAFullBulkLane(t *testing.T) {
	t.Parallel()
	const slow = 2000 // bytes a second: the bulk lane stays full
	w := newShapedWAN(t, qdisc.Shape{Rate: slow, Buffer: 30_000, Express: true})
	for priority := range uint32(7) {
		w.send(priority, 5, 1514, 1)
	}
	w.send(priorityOf(qdisc.ExpressLane), 1, 200, 1)
	s := w.sample()
	if s.Express != (qdisc.Stats{Sent: 200}) || s.Bulk.Drops == 0 || s.Bulk.Backlog < 20_000 {
		t.Errorf("express %+v, bulk %+v", s.Express, s.Bulk)
	}
	if s.Sent != s.Bulk.Sent+200 || s.Backlog != s.Bulk.Backlog || s.Drops != s.Bulk.Drops || s.Rate != slow || w.queue.Limit != 30_000 {
		t.Errorf("the totals are %+v of %+v", s, w.queue)
	}
}

func TestBothLanesShareOneRate(t *testing.T) {
	t.Parallel()
	w := newShapedWAN(t, qdisc.Shape{Rate: mbit, Buffer: 1 << 20, Express: true})
	w.send(0, 500, 1514, 1)
	if got := w.rate(func() { w.send(priorityOf(qdisc.ExpressLane), 1, 400, 1) }); got > 1.05*float64(mbit) {
		t.Errorf("with some express traffic, %.0f bytes left a second", got)
	}
	w.send(priorityOf(qdisc.ExpressLane), 500, 1514, 1)
	before := w.sample()
	if got := w.rate(func() {}); got > 1.05*float64(mbit) {
		t.Errorf("with both lanes backlogged, %.0f bytes left a second", got)
	}
	if after := w.sample(); after.Bulk.Sent-before.Bulk.Sent > (after.Express.Sent-before.Express.Sent)/10 {
		t.Errorf("bulk was served beside waiting express packets: from %+v to %+v", before, after)
	}
}

func TestOwnLanesDivideTheLinkByTheirWeights(t *testing.T) {
	t.Parallel()
	shape := qdisc.Shape{Rate: 4 * mbit, Buffer: 1 << 20, Express: true, OwnLanes: 4}
	w := newShapedWAN(t, shape)
	monitor, services := qdisc.NewMonitor(w.conn), qdisc.Services{qdisc.BulkLane: {Weight: 2000}, qdisc.FirstOwnLane: {Weight: 1000}, qdisc.FirstOwnLane + 3: {Weight: 5000}}
	read := func() qdisc.Sample {
		s, err := monitor.Sample(w.queue)
		must(t, errors.Join(err, monitor.Serve(&services)))
		return s
	}
	read()
	for _, l := range []qdisc.Lane{qdisc.BulkLane, qdisc.FirstOwnLane, qdisc.FirstOwnLane + 3} {
		w.send(priorityOf(l), 600, 1514, 1)
	}
	before := read()
	if got := w.rate(func() {}); got > 1.05*float64(shape.Rate) {
		t.Errorf("%.0f bytes left a second", got)
	}
	after := read()
	light := float64(after.Own[0].Sent - before.Own[0].Sent)
	bulk, heavy := float64(after.Bulk.Sent-before.Bulk.Sent)/light, float64(after.Own[3].Sent-before.Own[3].Sent)/light
	if bulk < 1.7 || bulk > 2.3 || heavy < 4.3 || heavy > 5.7 {
		t.Errorf("weights of 2 and 5 got %.2f and %.2f", bulk, heavy)
	}
	services[qdisc.FirstOwnLane+3].Ceiling = shape.Rate / 16
	w.send(priorityOf(qdisc.FirstOwnLane+3), 300, 1514, 1)
	before = read()
	w.rate(func() {})
	after = read()
	if part := float64(after.Own[3].Sent-before.Own[3].Sent) / float64(after.Sent-before.Sent); part < 0.04 || part > 0.15 {
		t.Errorf("a lane with a ceiling of a sixteenth got %.2f", part)
	}
	// Services are no damage, and the totals outlast a lane.
	shape.OwnLanes = 8
	for _, when := range []string{"as it grew", "afterwards"} {
		if w.shape(shape) {
			t.Errorf("a ceiling made a larger pool pass for damage %s", when)
		}
	}
	shape.OwnLanes = 2
	if repaired, s := w.shape(shape), read(); repaired || len(s.Own) != 2 || s.Sent < after.Sent {
		t.Errorf("repaired: %v; after %+v came %+v", repaired, after, s)
	}
}

func TestAVariableRateKeepsItsPacketsAndIsNoDamage(t *testing.T) {
	t.Parallel()
	shape := qdisc.Shape{Rate: 10 * mbit, Buffer: 1 << 20, Variable: true}
	w := newShapedWAN(t, shape)
	must(t, w.conn.SetRate(w.queue, mbit))
	w.send(0, 500, 1514, 1)
	if got := w.rate(func() { must(t, w.conn.SetRate(w.queue, mbit)) }); got > 1.05*float64(mbit) {
		t.Errorf("while the rate was set again and again, %.0f bytes left a second", got)
	}
	repaired := w.shape(shape)
	if s := w.sample(); repaired || s.Rate != mbit || s.Sent+uint64(s.Backlog) != 500*1514 {
		t.Errorf("repaired: %v; %+v", repaired, s)
	}
	feedTool(t, w.ns, "tc -batch -", "qdisc del dev wan root", rigUserTBF)
	before := describeQdiscs(t, w.ns)
	if err := w.conn.SetRate(w.queue, mbit); err == nil || describeQdiscs(t, w.ns) != before {
		t.Errorf("setting the rate of a shaper that is gone gave %v", err)
	}
}

func TestLanesAreRepaired(t *testing.T) {
	t.Parallel()
	shape := qdisc.Shape{Rate: 10 * mbit, Express: true}
	w := newShapedWAN(t, shape)
	whole := describeQdiscs(t, w.ns)
	for _, harm := range []string{
		"qdisc change dev wan root tbf rate 1mbit burst 4000 limit 9000",
		"qdisc del dev wan parent ac5d:1 handle ac5e:",
		"qdisc replace dev wan parent ac5d:1 handle 9: pfifo",
		"class change dev wan parent ac5e: classid ac5e:1 htb rate 1mbit",
		"class del dev wan classid ac5e:3",
		"qdisc replace dev wan parent ac5e:2 handle 9: pfifo",
		"qdisc change dev wan parent ac5e:3 handle ac60: bfifo limit 5000",
		"qdisc del dev wan root",
	} {
		feedTool(t, w.ns, "tc -batch -", harm)
		first, second := w.shape(shape), w.shape(shape)
		if now := describeQdiscs(t, w.ns); !first || second || sortedLines(now) != sortedLines(whole) {
			t.Errorf("after %q, repaired %v and then %v:\n%s\nwant:\n%s", harm, first, second, now, whole)
		}
	}
}

func TestLanesComeAndGoWithTheShape(t *testing.T) {
	t.Parallel()
	w := newShapedWAN(t, qdisc.Shape{Rate: 10 * mbit})
	for i, express := range []bool{true, true, false, true, false} {
		rate := marker.Rate(i+1) * mbit
		repaired, before := w.shape(qdisc.Shape{Rate: rate, Express: express}), w.sample()
		w.send(0, 1, 100, 1)
		s, hasHTB := w.sample(), strings.Contains(describeQdiscs(t, w.ns), "htb")
		if repaired || w.queue.Lanes != express || hasHTB != express || s.Rate != rate || s.Bulk.Sent != before.Bulk.Sent+100 {
			t.Errorf("step %d: repaired %v, %+v, %+v", i, repaired, w.queue, s)
		}
	}
}

// The shaper must never send more than a link with the same framing carries.
// It may send less on a busy machine, so the lower bound is loose.
func TestTheShaperChargesTheLinksFraming(t *testing.T) {
	t.Parallel()
	timed.Mark(t)
	for name, c := range map[string]struct {
		framing        marker.Framing
		size, segments int
	}{
		"least frame":       {marker.Framing{Overhead: 4, MinFrame: 200}, 50, 1},
		"cells":             {marker.Framing{Overhead: 18, Cells: marker.ATM}, 80, 1},
		"negative overhead": {marker.Framing{Overhead: -4, Cells: marker.ATM}, 52, 1},
		"aggregates":        {marker.Framing{Overhead: 200, Cells: marker.PTM}, 200, 40},
	} {
		for _, express := range []bool{false, true} {
			t.Run(name, func(t *testing.T) {
				t.Parallel()
				w := newShapedWAN(t, qdisc.Shape{Rate: mbit, Buffer: 1 << 20, Framing: c.framing, Express: express})
				cost := float64(c.framing.Size(uint32(c.size)))
				w.send(0, int(4*float64(mbit)/cost), c.size, c.segments)
				// The kernel reads the bytes and the packets apart, and one may leave in between.
				var s qdisc.Sample
				eventually(t, time.Second, "a reading of whole packets", func() bool {
					s = w.sample()
					return s.Waiting > 0 && s.Backlog%s.Waiting == 0
				})
				if want := float64(s.Waiting) * cost; s.Rate != mbit || float64(s.WireBacklog(s.Stats)) != want {
					t.Errorf("the backlog takes %d bytes of the link, want %.0f: %+v", s.WireBacklog(s.Stats), want, s)
				}
				counted := float64(s.Backlog / s.Waiting)
				if got := w.rate(func() {}) / counted * cost; got > 1.03*float64(mbit) || got < 0.7*float64(mbit) {
					t.Errorf("express %v: %.0f bytes of the link left a second", express, got)
				}
			})
		}
	}
}

func sortedLines(text string) string {
	return strings.Join(slices.Sorted(strings.Lines(text)), "")
}
