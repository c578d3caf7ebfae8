package shim

import (
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	wire "acns/endhost/internal/wiretest"
)

// skipWait ends the time for which the peer is avoided, and returns how long that was.
func (r *shimRig) skipWait() time.Duration {
	r.tb.Helper()
	const dataStage = 1
	var path bpfPath
	var now unix.Timespec
	key := r.template.Src.Addr().As16()
	must(r.tb, r.shim.objects.Paths.Lookup(key, &path))
	must(r.tb, unix.ClockGettime(unix.CLOCK_MONOTONIC, &now))
	wait := time.Duration(int64(path.Records[dataStage].AvoidedUntil) - now.Nano())
	path.Records[dataStage].AvoidedUntil = 0
	must(r.tb, r.shim.objects.Paths.Put(key, &path))
	return wait.Round(time.Minute)
}

func TestAnAvoidedPathIsTriedAgainEverMoreRarely(t *testing.T) {
	shimTest(t, func(t *testing.T, r *shimRig) {
		wantAvoided := func() {
			r.nextPort()
			r.shake(wire.Offer, wire.SYN|wire.ACK|wire.ECE, wire.SYN|wire.ACK)
			r.in(r.fromPeer(wire.RST))
		}
		for _, want := range []struct{ minutes, connections int }{{1, 0}, {2, 8}, {4, 16}, {8, 32}, {16, 64}, {16, 64}} {
			r.nextPort()
			r.open()
			data := r.fromHost(wire.ACK)
			data.Bits, data.Payload = wire.Unasked, wire.Payload(100)
			r.out(data, wire.ACK)
			reset := r.fromPeer(wire.RST)
			frame := r.run(r.shim.objects.AcnsEthIn, slices.Concat(r.header(), reset.Packet()), nil)
			if got, _ := wire.Parse(t, frame[len(r.header()):]); got.Seq-reset.Seq != 1<<31 {
				t.Fatalf("the reset of the first data reaches TCP with %d, which was %d", got.Seq, reset.Seq)
			}

			wantAvoided()
			if wait := r.skipWait(); wait != time.Duration(want.minutes)*time.Minute {
				t.Fatalf("the path is avoided for %v, want %d minutes", wait, want.minutes)
			}
			for range want.connections - 1 {
				wantAvoided()
			}
		}
		r.shim.wantEvent(t, "path_failed", 6)
	})
}
