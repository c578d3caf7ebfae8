package sim

import (
	"context"
	"errors"
	"reflect"
	"regexp"
	"strings"
	"testing"
	"time"

	"acns/internal/router/loop"
)

// chancyLine has all that is left to chance, and every kind of sender.
func chancyLine() Household {
	h := shapedLine(download("cubic", CUBIC), download("bbr", BBR), download("acns", ACNS), download("quic", QUIC), download("video", Video))
	h.Duration, h.Warmup, h.Stalls = 4*time.Second, time.Second, Stalls{Every: time.Second, For: 10 * time.Millisecond}
	h.Flows[0].Host, h.Flows[0].WiFi, h.Flows[1].Direction, h.Flows[4].Rate = 2, 5*time.Millisecond, loop.Upload, mbit
	return h
}

func TestTheSameSeedGivesTheSameRun(t *testing.T) {
	t.Parallel()
	s, other := newSimulator(t), chancyLine()
	other.Seed++
	first, between := simulate(t, s, chancyLine()), simulate(t, s, other)
	if reflect.DeepEqual(first.Flows, between.Flows) {
		t.Error("another seed gave the same run")
	}
	if !reflect.DeepEqual(first, simulate(t, s, chancyLine())) {
		t.Error("a run depends on the one before it")
	}
	if !reflect.DeepEqual(first, simulate(t, newSimulator(t), chancyLine())) {
		t.Error("a run depends on its simulator")
	}
}

// Under rate: auto, this household's servers often report the same delay over different paths.
func TestPeersThatAgreeLeaveNothingToChance(t *testing.T) {
	t.Parallel()
	s := newSimulator(t)
	first := simulate(t, s, Draw(281))
	for range 3 {
		if !reflect.DeepEqual(first, simulate(t, s, Draw(281))) {
			t.Fatal("two runs differ")
		}
	}
}

func TestATraceHasTheRunsTimesAndChangesNothing(t *testing.T) {
	t.Parallel()
	s := newSimulator(t)
	var trace strings.Builder
	watched, err := s.Watch(t.Context(), chancyLine(), &trace)
	if err != nil || !reflect.DeepEqual(watched, simulate(t, s, chancyLine())) {
		t.Errorf("a watched run is not the plain one (%v)", err)
	}
	if !regexp.MustCompile(`^(time=[0-3]\.\d{3}s msg=.*\n)+$`).MatchString(trace.String()) {
		t.Errorf("the trace is:\n%s", &trace)
	}
}

func TestAWatchedRunCanBeGivenUp(t *testing.T) {
	t.Parallel()
	ctx, cancel := context.WithCancel(t.Context())
	cancel()
	if _, err := newSimulator(t).Watch(ctx, chancyLine(), nil); !errors.Is(err, context.Canceled) {
		t.Errorf("got %v", err)
	}
}
