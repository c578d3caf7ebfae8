package loop

import (
	"log/slog"
	"math"
	"slices"
	"strings"
	"testing"
	"time"

	"acns/internal/router/dataplane"
	"acns/marker"
)

var quiet = slog.New(slog.DiscardHandler)

func near(got, want marker.Rate) bool { return math.Abs(float64(got)/float64(want)-1) < 0.05 }

func TestSharesFollowStakesAndWhatOthersLeave(t *testing.T) {
	k := newFakeKernel(Upload, quiet)
	modest, plain, urgent := k.send(mbit, 0), k.send(linkRate, 0), k.send(linkRate, 46)
	k.run(time.Second)
	law := marker.DefaultParams()
	low, high := law.Stake(0, time.Hour).Float(), law.Stake(marker.PriorityOf(46), time.Hour).Float()
	want := marker.Rate(float64(linkRate-modest.rate) * low / (low + high))
	if got, other := k.orderOf(plain).Share, k.orderOf(urgent).Share; !near(got, want) || !near(got+other, linkRate-modest.rate) {
		t.Errorf("the shares are %v and %v, want %v and the rest", got, other, want)
	}
	if got := k.orderOf(modest).Share; got < modest.rate {
		t.Errorf("a flow of %v has a share of %v", modest.rate, got)
	}
}

func TestAFloodIsHeldAfterPatienceAndThenReleased(t *testing.T) {
	for _, dir := range []Direction{Upload, Download} {
		k := newFakeKernel(dir, quiet)
		flood, other := k.send(linkRate, 0), k.send(linkRate/4, 0)
		// A download's is dropped before the queue, and an upload's by the dataplane.
		held := func(f *fakeFlow) bool {
			byDataplane := k.orderOf(f).Conduct == marker.Unresponsive
			if byDataplane && dir == Download || f.order.Limit != 0 && dir == Upload {
				t.Errorf("direction %d: a flow has the order %+v, and a limit of %v", dir, k.orderOf(f), f.order.Limit)
			}
			return byDataplane || f.order.Limit != 0
		}
		for _, step := range []struct {
			what         string
			delay, lasts time.Duration
			rate         marker.Rate
			held         bool
		}{
			{"without a queue", 0, 2 * time.Second, linkRate, false},
			{"while it may still back off", 20 * time.Millisecond, 400 * time.Millisecond, linkRate, false},
			{"once it has not", 20 * time.Millisecond, 600 * time.Millisecond, linkRate, true},
			{"while its drops keep the queue short", 0, 2 * time.Second, linkRate, true},
			{"once it has slowed down", 0, time.Second, linkRate / 4, false},
		} {
			k.delay, flood.rate = step.delay, step.rate
			if k.run(step.lasts); held(flood) != step.held || held(other) {
				t.Errorf("direction %d, %s: the flood is held: %t, and the other flow: %t", dir, step.what, held(flood), held(other))
			}
		}
	}
}

func TestACrowdLeavesNoFlowUnaccountedFor(t *testing.T) {
	const crowd, thin = dataplane.MaxOrders + 500, 200
	k := newFakeKernel(Download, quiet)
	for range crowd {
		k.send(thin, 0)
	}
	k.run(2 * time.Second)
	if got := k.conditioner.FirstWindow; got > initialSegments*fullSegment {
		t.Errorf("a newcomer, which must wait for its record, gets a window of %d", got)
	}
	late := k.send(linkRate, 0)
	k.run(3 * time.Second)
	// Flows that have just got a record have no rate yet, so the crowd seems a little thinner.
	if got, want := k.orderOf(late).Share, linkRate-crowd*thin; got < want*95/100 || got > want*110/100 {
		t.Errorf("a flow that came after the crowd has a share of %v, want the %v that it leaves", got, want)
	}
	if n, turnedAway := len(k.queue.flows), k.status().Unfollowed; n > dataplane.MaxOrders || turnedAway == 0 {
		t.Errorf("%d flows have orders, and %d were turned away", n, turnedAway)
	}
	for _, f := range k.flows {
		f.rate = 0
	}
	if k.run(2 * forgetAfter); len(k.queue.flows) != 0 {
		t.Errorf("%d orders outlive their flows", len(k.queue.flows))
	}
}

func TestAFastFlowIsFoundBehindNATBeforeACrowdThatCameFirst(t *testing.T) {
	k := newFakeKernel(Download, quiet)
	for range dataplane.MaxOrders - 1 {
		k.send(200, 0)
	}
	k.run(300 * time.Millisecond)
	late := k.send(linkRate, 0)
	k.run(100 * time.Millisecond)
	if waiting := slices.ContainsFunc(k.flows, func(f *fakeFlow) bool { return !f.lookedUp }); !late.lookedUp || !waiting {
		t.Errorf("it has been looked up: %t, and some flow has not: %t", late.lookedUp, waiting)
	}
}

func TestOrdersEndWithTheQueuesReadings(t *testing.T) {
	k := newFakeKernel(Upload, quiet)
	f := k.send(linkRate, 0)
	k.run(time.Second)
	k.unread = true
	if k.run(trustRateFor / 2); k.orderOf(f).Share == 0 || k.conditioner.FirstWindow == 0 {
		t.Errorf("a short wait for a reading left the orders %v and %+v", k.queue.flows, k.conditioner)
	}
	if k.run(trustRateFor); k.orderOf(f) != (dataplane.Order{Ranked: true}) || k.conditioner != (Orders{}) {
		t.Errorf("a long wait left the orders %v and %+v", k.queue.flows, k.conditioner)
	}
}

func TestAQueueThatIsGivenUpKeepsNoOrder(t *testing.T) {
	k := newFakeKernel(Upload, quiet)
	k.send(linkRate, 0)
	if k.run(time.Second); len(k.queue.flows) != 1 || k.queue.orders.Level == 0 {
		t.Fatalf("the orders are %v and %+v", k.queue.flows, k.queue.orders)
	}
	k.Configure(nil, nil)
	if k.run(time.Second); len(k.queue.flows) != 0 || k.queue.orders != (QueueOrders{}) || k.conditioner != (Orders{}) {
		t.Errorf("the orders are still %v, %+v and %+v", k.queue.flows, k.queue.orders, k.conditioner)
	}
}

func TestTheTraceIsBoundedAndCountsWhatItLeavesOut(t *testing.T) {
	const flows = 10 * tracesPerSecond
	var log strings.Builder
	k := newFakeKernel(Upload, slog.New(slog.NewTextHandler(&log, &slog.HandlerOptions{Level: slog.LevelDebug})))
	for range flows {
		k.send(linkRate/flows, 0)
	}
	k.run(time.Second)
	for _, f := range k.flows {
		f.rate = 0
	}
	log.Reset()
	k.run(1500 * time.Millisecond)
	if lines := strings.Count(log.String(), "to=idle"); lines == 0 || lines > tracesPerSecond {
		t.Errorf("%d flows that fell idle at once made %d lines", flows, lines)
	}
	k.flows[0].rate = mbit
	if k.run(100 * time.Millisecond); !strings.Contains(log.String(), "not_shown=180") {
		t.Errorf("no line counts the 180 that were left out:\n%s", log.String())
	}
}

func TestFlowsWithoutARecordMayHaveWhatTheOthersLeave(t *testing.T) {
	k := newFakeKernel(Upload, quiet)
	modest, untracked := k.send(mbit, 0), k.send(8*mbit, 0)
	untracked.listAt = math.MaxInt64
	k.run(time.Second)
	law := marker.DefaultParams()
	stake := law.Stake(0, time.Hour).Float()
	if got, want := marker.Rate(float64(k.queue.orders.Level)*stake), linkRate-modest.rate; !near(got, want) {
		t.Errorf("the level gives it %v, want %v", got, want)
	}
}

func TestWindowsStandFirmAgainstFlowsWithoutARecord(t *testing.T) {
	k := newFakeKernel(Upload, quiet)
	k.send(mbit, 0)
	k.send(9*mbit, 0).listAt = math.MaxInt64
	k.delay = 10 * time.Millisecond
	if k.run(time.Second); k.status().TargetMS < 9 {
		t.Errorf("the loop holds %.1f ms, and so gives way to a queue of %v", k.status().TargetMS, k.delay)
	}
}

func TestAnOrderThatTheDataplaneHasLostComesAgain(t *testing.T) {
	k := newFakeKernel(Upload, quiet)
	f := k.send(linkRate, 0)
	k.run(time.Second)
	clear(k.queue.flows)
	if k.run(2 * renewAfter); !near(k.orderOf(f).Share, linkRate) {
		t.Errorf("the order is %+v", k.orderOf(f))
	}
}

func TestDropsFromBeforeTheStartAreNotTakenOffTheUpload(t *testing.T) {
	k := newFakeKernel(Upload, quiet)
	k.drops = 50_000
	k.send(linkRate/2, 0)
	if k.run(time.Second); !near(k.sides[Upload].remote.Throughput(), linkRate/2) {
		t.Errorf("it measures %v, want %v", k.sides[Upload].remote.Throughput(), linkRate/2)
	}
}

func TestLongTurnsAreRareAndOneStallIsNoLongTurn(t *testing.T) {
	var b Budget
	const turn = 2 * time.Millisecond
	var rest time.Duration
	for range turnsWeighed {
		rest = b.Spend(turn)
	}
	if rest < 10*turn || rest > 20*turn {
		t.Errorf("after turns of %v it rests for %v", turn, rest)
	}
	if after := b.Spend(time.Second); after != rest {
		t.Errorf("after a stall it rests for %v", after)
	}
	for range turnsWeighed {
		rest = b.Spend(time.Second)
	}
	if rest > time.Second/2 {
		t.Errorf("orders would lapse in a rest of %v", rest)
	}
}

func TestAReloadToASlowerRateResizesTheShaper(t *testing.T) {
	k := newFakeKernel(Upload, quiet)
	k.run(time.Second)
	k.rate = linkRate / 2
	k.configure()
	if k.run(time.Second); k.queue.orders.SizedFor != k.rate {
		t.Errorf("it is sized for %v, want %v", k.queue.orders.SizedFor, k.rate)
	}
}

func TestThinFlowsGetFewOrders(t *testing.T) {
	const flows = 500
	k := newFakeKernel(Upload, quiet)
	for range flows {
		k.send(100, 0)
	}
	k.run(time.Second)
	before := k.queue.given
	for turn := range 50 {
		for i, f := range k.flows {
			f.rate = marker.Rate(100 + (i*turn)%400)
		}
		k.run(restInterval)
	}
	if given := k.queue.given - before; given > 2*flows {
		t.Errorf("%d flows got %d orders in a second", flows, given)
	}
}
