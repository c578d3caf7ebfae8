package cc

import (
	"errors"
	"maps"
	"math"
	"slices"
	"testing"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/btf"

	"acns/config"
)

// editedKernel returns the hooks of BTF in which the congestion control
// interface is that of Linux 6.6 with some edits. Zero arguments remove a hook.
func editedKernel(t *testing.T, edits hooks) hooks {
	t.Helper()
	all := hooks{
		"init": 1, "release": 1, "cong_control": 2, "cong_avoid": 3, "ssthresh": 1, "set_state": 2,
		"undo_cwnd": 1, "cwnd_event": 2, "min_tso_segs": 1, "sndbuf_expand": 1,
	}
	maps.Copy(all, edits)
	word := &btf.Int{Name: "long", Size: 8}
	ops := &btf.Struct{Name: opsType, Size: 8, Members: []btf.Member{{Name: "flags", Type: word}}}
	for name, arguments := range all {
		if arguments > 0 {
			callback := &btf.FuncProto{Return: &btf.Void{}, Params: slices.Repeat([]btf.FuncParam{{Type: word}}, arguments)}
			ops.Members = append(ops.Members, btf.Member{Name: name, Type: &btf.Pointer{Target: callback}, Offset: btf.Bits(8 * ops.Size)})
			ops.Size += 8
		}
	}
	builder, err := btf.NewBuilder([]btf.Type{ops}, nil)
	must(t, err)
	kernel, err := builder.Spec()
	must(t, err)
	found, err := findHooks(kernel)
	must(t, err)
	return found
}

func TestEachKernelGetsTheHooksThatItCalls(t *testing.T) {
	for release, c := range map[string]struct {
		edits  hooks
		want   []string // of those that differ; none if the kernel must be refused
		fourth bool
	}{
		"6.6":                  {nil, []string{"cwnd_event", "min_tso_segs"}, false},
		"6.10":                 {hooks{"cong_control": 4}, []string{"cwnd_event", "min_tso_segs"}, true},
		"7.1":                  {hooks{"cong_control": 4, "cwnd_event_tx_start": 1}, []string{"cwnd_event_tx_start", "min_tso_segs"}, true},
		"7.4":                  {hooks{"cong_control": 4, "cwnd_event_tx_start": 1, "min_tso_segs": 0, "tso_segs": 2}, []string{"cwnd_event_tx_start", "tso_segs"}, true},
		"no say in bursts":     {edits: hooks{"min_tso_segs": 0}},
		"another cong_control": {edits: hooks{"cong_control": 3}},
	} {
		for _, v := range Variants {
			spec, err := variantObjects[v]()
			must(t, err)
			err = editedKernel(t, c.edits).fit(spec)
			if c.want == nil {
				if !errors.Is(err, ebpf.ErrNotSupported) {
					t.Errorf("%s, %s: got %v, want a refusal", release, v, err)
				}
				continue
			}
			must(t, err)
			var got []string
			for _, p := range spec.Programs {
				hook, _ := hookOf(p)
				got = append(got, hook)
			}
			want := append([]string{"init", "release", "cong_control", "ssthresh", "set_state", "undo_cwnd", "sndbuf_expand"}, c.want...)
			slices.Sort(got)
			slices.Sort(want)
			var fourth bool
			must(t, spec.Variables["sample_is_fourth"].Get(&fourth))
			if !slices.Equal(got, want) || fourth != c.fourth {
				t.Errorf("%s, %s: got %v and %v, want %v and %v", release, v, got, fourth, want, c.fourth)
			}
		}
	}
}

// The newer hooks' programs read only the socket, so an older kernel can verify
// them in the place of the hooks that they succeed.
func TestTheVerifierAcceptsTheNewerHooks(t *testing.T) {
	loader, err := newControlLoader(config.DefaultHost(), nil)
	must(t, err)
	spec, err := loadCubic()
	must(t, err)
	must(t, editedKernel(t, hooks{"cong_control": loader.hooks["cong_control"], "cwnd_event_tx_start": 1, "tso_segs": 2}).fit(spec))
	for old, successor := range successors {
		for _, p := range spec.Programs {
			if hook, _ := hookOf(p); hook == successor && loader.hooks[successor] == 0 {
				p.AttachTo = opsType + ":" + old
			}
		}
	}
	must(t, nameControl(spec.Maps["ops"], "unregistered"))
	objects, err := ebpf.NewCollection(spec)
	must(t, err)
	objects.Close()
}

func TestBurstSize(t *testing.T) {
	f := newScriptedFlow(t, config.DefaultHost(), 10, 10)
	for name, c := range map[string]struct {
		budget         uint64
		distance, want uint32
		paced          bool
	}{
		"10 Mbit/s, far":             {1220, 78, 1, true},
		"the same, not paced":        {1220, 78, 2, false},
		"100 Mbit/s, far":            {12200, 39, 12, true},
		"100 Mbit/s, two steps away": {12200, 2, 28, true},
		"next door":                  {1220, 0, 64, true},
		"10 Gbit/s":                  {1220000, 78, 64, true},
		"no RTT yet":                 {12200, math.MaxUint32 >> 9, 12, true},
	} {
		step := cubicStep{Kind: cubicStepKindSTEP_RECOVERED}
		in := &step.BurstInput
		in.Budget, in.Distance, in.Largest, in.Mss, in.Paced = c.budget, c.distance, 64000, 1000, c.paced
		if f.run(step); f.step.Burst != c.want {
			t.Errorf("%s: a burst is %d segments, want %d", name, f.step.Burst, c.want)
		}
	}
}
