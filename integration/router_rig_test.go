package integration

import (
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"acns/internal/lab/daemon"
	"acns/internal/lab/judge"
	"acns/internal/lab/network"
	"acns/internal/lab/traffic"
	"acns/internal/status"
	"acns/internal/status/control"
)

const (
	rigRTT  = 20 * time.Millisecond
	rigRate = 10 // Mbit/s, in the configs below
	// rigShaped leaves room for 100 ms of queue, and rigWatched finds as much.
	rigShaped   = "bottlenecks:\n  - interface: wan\n    rate: 10mbit\n"
	rigBothWays = rigShaped + "    download: {rate: 10mbit}\n"
	rigWatched  = "bottlenecks:\n  - interface: wan\n"
	rigUserTBF  = "qdisc add dev wan root handle 5: tbf rate 10mbit burst 4000 limit 125000"
	// rigFast has room for several flows, each with a window of several segments.
	rigFast     = "bottlenecks:\n  - interface: wan\n    rate: 20mbit\n    download: {rate: 20mbit}\n"
	rigFastRate = 20
	// rigRecovery is the promised 3 s, and the time that it takes to see.
	rigRecovery = 4 * time.Second
)

// rig is acnsd on a path, to which a test does harm.
type rig struct {
	*testing.T
	path      *network.Path
	dataplane string
	acnsd     *daemon.Daemon
	bulk      *traffic.Transfer
}

// eachRig runs a test on each dataplane, with a path on which nothing runs yet.
func eachRig(t *testing.T, cfg network.PathConfig, test func(r *rig)) {
	t.Helper()
	t.Parallel()
	eachRigAlone(t, cfg, test)
}

// eachRigAlone is eachRig while no other test runs.
func eachRigAlone(t *testing.T, cfg network.PathConfig, test func(r *rig)) {
	t.Helper()
	cfg.RTT = rigRTT
	eachDataplane(t, func(t *testing.T, dataplane string) {
		test(&rig{T: t, path: newPath(t, cfg), dataplane: dataplane})
	})
}

// config adds the rig's dataplane.
func (r *rig) config(yaml string) string { return yaml + "dataplane: " + r.dataplane + "\n" }

func (r *rig) start(yaml string) {
	r.Helper()
	r.acnsd = startRouter(r, r.path.Router.Namespace, r.config(yaml))
}

// load starts a plain CUBIC transfer, which fills any queue that is not
// governed.
func (r *rig) load(ends traffic.Ends) {
	r.Helper()
	r.bulk = startTCP(r, traffic.TCP{Ends: ends, Congestion: "cubic"})
}

// loadACNS is load with agents at both ends.
func (r *rig) loadACNS() {
	r.Helper()
	startAgent(r, r.path.Client.Namespace, "")
	startAgent(r, r.path.Server.Namespace, "")
	r.bulk = startTCP(r, traffic.TCP{Ends: upload(r.path)})
}

// finish ends the transfer, which must have arrived whole.
func (r *rig) finish() {
	r.Helper()
	must(r, r.bulk.Finish())
}

func (r *rig) status() status.Router {
	r.Helper()
	s, err := control.Client{Path: r.acnsd.Control}.Router(r.Context())
	must(r, err)
	return s
}

func (r *rig) flows() []status.Flow {
	r.Helper()
	flows, err := control.Client{Path: r.acnsd.Control}.Flows(r.Context(), 100)
	must(r, err)
	return flows
}

// flowAt returns the upload's TCP flow to or from a port.
func (r *rig) flowAt(port uint16) (status.Flow, bool) {
	r.Helper()
	for _, f := range r.flows() {
		if f.Bottleneck == "wan" && f.Protocol == "tcp" && (f.Destination.Port() == port || f.Source.Port() == port) {
			return f, true
		}
	}
	return status.Flow{}, false
}

// signals counts the times that acnsd has told a sender to hold or slow down.
func (r *rig) signals() (n uint64) {
	r.Helper()
	for _, b := range r.status().Bottlenecks {
		n += b.Freeze + b.Fallback + b.Marked + b.Dropped + b.WindowsLowered
	}
	return n
}

// governed checks that the transfer keeps a link of rigRate full and its queue
// short for a whole run, that acnsd is the cause, and that its dataplane works.
func (r *rig) governed(when string) {
	r.Helper()
	before := r.signals()
	if err := verdict(r, when, byAnyMeans, r.governance()...); err != nil {
		r.Fatalf("%s: the verdict is %v, after %d signals; status %+v", when, err, r.signals()-before, r.status())
	}
	// CUBIC may take the whole run to make an own lane long enough for its first signal.
	eventually(r, rigRecovery, "a signal "+when, func() bool { return r.signals() > before })
}

func (r *rig) governance() []gauge {
	r.Helper()
	return []gauge{use(r, rigRate, r.bulk), r.delayBeyondLane(r.bulk), resent(r.bulk), r.dataplaneSees(r.bulk)}
}

// ownLaneQueue is what CUBIC may keep in a lane of its own, where it delays nobody else.
// Its sawtooth peaks at 55 to 60 ms there, and spans 70 to 100 in a FIFO that nothing governs.
const ownLaneQueue = 45 * time.Millisecond

// delayBeyondLane is senderDelay, less ownLaneQueue while the transfer has such a lane.
func (r *rig) delayBeyondLane(tr *traffic.Transfer) gauge {
	return func() func(*judge.Interval) {
		read := senderDelay(tr)()
		return func(in *judge.Interval) {
			read(in)
			if slices.ContainsFunc(r.flows(), func(f status.Flow) bool {
				return f.Lane == status.OwnLane && (f.Source.Port() == tr.Port() || f.Destination.Port() == tr.Port())
			}) {
				in.Delay -= ownLaneQueue
			}
		}
	}
}

// dataplaneSees gauges whether the dataplane counts a transfer's bytes. Steering
// would keep the queue short although the dataplane had stopped working.
func (r *rig) dataplaneSees(tr *traffic.Transfer) gauge {
	type counts struct{ seen, received int64 }
	return change(func() (c counts) {
		for _, b := range r.status().Bottlenecks {
			c.seen += int64(b.Bytes)
		}
		c.received = tr.Received()
		return c
	}, func(before, after counts) string {
		// Headers count too. A queue that drains delivers up to a fifth more than enters.
		seen, received := after.seen-before.seen, after.received-before.received
		return unless(seen >= received*3/4, "the dataplane saw %d bytes, and %d arrived", seen, received)
	})
}

// flowing checks that the transfer moves, whatever the delay.
func (r *rig) flowing(when string) {
	r.Helper()
	before := r.bulk.Received()
	eventually(r, rigRecovery, "traffic flows "+when, func() bool { return r.bulk.Received() > before+300_000 })
}

// problem waits until the first bottleneck's problem contains want, or with ""
// until it has none.
func (r *rig) problem(want string) {
	r.Helper()
	eventually(r, rigRecovery, "the problem is \""+want+"\"", func() bool {
		got := r.status().Bottlenecks[0].Problem
		return got == want || want != "" && strings.Contains(got, want)
	})
}

func (r *rig) tc(lines ...string) string {
	r.Helper()
	return feedTool(r, r.path.Router.Namespace, "tc -batch -", lines...)
}

func (r *rig) ip(lines ...string) string {
	r.Helper()
	return feedTool(r, r.path.Router.Namespace, "ip -batch -", lines...)
}

func (r *rig) nft(lines ...string) string {
	r.Helper()
	return feedTool(r, r.path.Router.Namespace, "nft --stateless --terse -f -", lines...)
}

// kernel describes all that acnsd may change on the router.
func (r *rig) kernel() string {
	r.Helper()
	return describeQdiscs(r, r.path.Router.Namespace) + r.nft("list ruleset") + feedTool(r, r.path.Router.Namespace, "ip -brief link")
}

// stopRestores stops acnsd, and compares the kernel with how it was.
func (r *rig) stopRestores(before string) {
	r.Helper()
	must(r, r.acnsd.Stop())
	if after := r.kernel(); after != before {
		r.Errorf("before acnsd:\n%s\nafter it:\n%s", before, after)
	}
}

func describeQdiscs(t testing.TB, ns *network.Namespace) string {
	t.Helper()
	text := feedTool(t, ns, "tc -details -raw -batch -", "qdisc show dev wan", "class show dev wan", "filter show dev wan", "filter show dev wan ingress")
	text = regexp.MustCompile(`(?m)^class (cake|fq_codel|fq_pie|sfq) .*\n`).ReplaceAllString(text, "")            // flows of the moment
	return regexp.MustCompile(`\b(direct_packets_stat|refcnt|index|quantum|id) \d+`).ReplaceAllString(text, "$1") // not settings
}

// feedTool feeds lines to a command in a namespace and returns its output.
func feedTool(t testing.TB, ns *network.Namespace, command string, lines ...string) string {
	t.Helper()
	args := strings.Fields(command)
	cmd := exec.CommandContext(t.Context(), args[0], args[1:]...)
	cmd.Stdin = strings.NewReader(strings.Join(lines, "\n") + "\n")
	out, err := ns.Run(cmd)
	if err != nil {
		t.Fatalf("%s %q: %v\n%s", command, lines, err, out)
	}
	return out
}
