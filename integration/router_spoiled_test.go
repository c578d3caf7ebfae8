package integration

import (
	"errors"
	"os/exec"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"github.com/cilium/ebpf/link"
	"github.com/vishvananda/netlink"

	"acns/internal/lab/judge"
	"acns/internal/lab/network"
	"acns/internal/lab/usage"
)

// These tests spoil a router that passes, to show that the other tests can fail.

// rejected checks that the judge fails the transfer even by the laxest standard
// that a router is held to, and with some words. A pass shows nothing if stalls
// left intervals out, since those may have been the bad ones, so the judging goes on.
func (r *rig) rejected(what, words string) {
	r.Helper()
	var err error
	for end, stalled := time.Now().Add(time.Minute), true; err == nil && stalled && time.Now().Before(end); {
		longestStall := usage.WatchStalls()
		err = verdict(r, what, byAnyMeans, r.governance()...)
		stalled = longestStall() >= judge.LongStall
	}
	if err == nil || errors.Is(err, judge.ErrShort) || !strings.Contains(err.Error(), words) {
		r.Errorf("%s: the verdict is %v, want a failure with %q", what, err, words)
	}
}

// swing reloads two configs in turn until the test ends. Each lasts long enough
// to have a good second, if it is good.
func (r *rig) swing(first, second string) {
	var swinging sync.WaitGroup
	r.Cleanup(swinging.Wait)
	swinging.Go(func() {
		for ; r.Context().Err() == nil; first, second = second, first {
			if err := r.acnsd.Reload(r.config(first)); err != nil {
				r.Error(err)
			}
			select {
			case <-time.After(1500 * time.Millisecond):
			case <-r.Context().Done():
			}
		}
	})
}

func TestJudgeRejectsARouterThatUses60PercentOfTheLink(t *testing.T) {
	eachRig(t, network.PathConfig{}, func(r *rig) {
		r.startSteered(rigShaped)
		must(r, r.acnsd.Reload(r.config(shapeWAN("6mbit"))))
		r.rejected("at 60%", "a use of")
	})
}

func TestJudgeRejectsARouterThatOscillates(t *testing.T) {
	t.Parallel()
	for name, c := range map[string]struct{ bad, words string }{
		"in rate":  {shapeWAN("5mbit"), "a use of"},
		"in delay": {rigShaped + "    target: 55ms\n", "a delay of"},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			r := &rig{T: t, path: newPath(t, network.PathConfig{RTT: rigRTT}), dataplane: defaultDataplane()}
			r.startSteered(rigShaped)
			r.swing(rigShaped, c.bad)
			r.rejected("oscillating", c.words)
		})
	}
}

// Steering keeps the link full and its queue short without any dataplane.
func TestJudgeRejectsARouterWhoseDataplaneHasStopped(t *testing.T) {
	eachRig(t, network.PathConfig{}, func(r *rig) {
		r.startSteered(rigShaped)
		map[string]func(){"nfqueue": r.holdTable, "ebpf": r.replaceProgram}[r.dataplane]()
		r.rejected("without a dataplane", "the dataplane saw")
		holds(r, "all else is well", byWindow, use(r, rigRate, r.bulk), senderDelay(r.bulk), resent(r.bulk))
	})
}

// holdTable replaces acnsd's table by an empty one that it cannot mend, since
// that belongs to an nft which runs until the test ends.
func (r *rig) holdTable() {
	r.Helper()
	cmd := exec.CommandContext(r.Context(), "nft", "--interactive")
	commands, err := cmd.StdinPipe()
	must(r, err)
	nft, err := r.path.Router.Start(cmd)
	must(r, err)
	r.Cleanup(nft.Kill)
	_, err = commands.Write([]byte("delete table inet acns; add table inet acns { flags owner; }\n"))
	must(r, err)
	eventually(r, rigRecovery, "nft owns the table", func() bool { return strings.Contains(r.nft("list ruleset"), "flags owner") })
}

// replaceProgram puts a program that does nothing in the place of the eBPF
// dataplane's, and leaves the conditioner's.
func (r *rig) replaceProgram() {
	r.Helper()
	const next = -1 // TCX_NEXT
	idle, err := ebpf.NewProgram(&ebpf.ProgramSpec{Type: ebpf.SchedCLS, Instructions: asm.Instructions{asm.Mov.Imm(asm.R0, next), asm.Return()}})
	must(r, err)
	defer idle.Close()
	var chain *link.QueryResult
	must(r, r.path.Router.WithLink(network.WAN, func(l netlink.Link) (err error) {
		chain, err = link.QueryPrograms(link.QueryOptions{Target: l.Attrs().Index, Attach: ebpf.AttachTCXEgress})
		return err
	}))
	for _, attached := range chain.Programs {
		program, err := ebpf.NewProgramFromID(attached.ID)
		must(r, err)
		info, err := program.Info()
		must(r, errors.Join(err, program.Close()))
		if id, ok := attached.LinkID(); ok && !strings.HasPrefix(info.Name, "acns_cond") {
			l, err := link.NewFromID(id)
			must(r, err)
			must(r, errors.Join(l.Update(idle), l.Close()))
		}
	}
}
