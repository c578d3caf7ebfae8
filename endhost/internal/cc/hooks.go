package cc

import (
	"fmt"
	"maps"
	"strings"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/btf"
)

const opsType = "tcp_congestion_ops"

// hooks maps each callback that a kernel's congestion controls can have to the
// number of its arguments.
type hooks map[string]int

// successors maps a hook to the one that does its job on newer kernels. The
// objects have a program for both.
var successors = map[string]string{
	"cwnd_event":   "cwnd_event_tx_start", // Linux 7.1; the old hook stays, for other events
	"min_tso_segs": "tso_segs",            // Linux 7.4
}

func findHooks(kernel *btf.Spec) (hooks, error) {
	var ops *btf.Struct
	if err := kernel.TypeByName(opsType, &ops); err != nil {
		return nil, fmt.Errorf("find the kernel's congestion control interface: %w", err)
	}
	found := hooks{}
	for _, m := range ops.Members {
		if pointer, ok := btf.As[*btf.Pointer](m.Type); ok {
			if f, ok := btf.As[*btf.FuncProto](pointer.Target); ok {
				found[m.Name] = len(f.Params)
			}
		}
	}
	return found, nil
}

func hookOf(p *ebpf.ProgramSpec) (string, bool) { return strings.CutPrefix(p.AttachTo, opsType+":") }

// fit leaves a variant's object with the programs that this kernel calls.
func (h hooks) fit(spec *ebpf.CollectionSpec) error {
	unused := map[string]bool{}
	for old, successor := range successors {
		_, replaced := h[successor]
		unused[old], unused[successor] = replaced, !replaced
	}
	maps.DeleteFunc(spec.Programs, func(_ string, p *ebpf.ProgramSpec) bool {
		hook, isHook := hookOf(p)
		return !isHook || unused[hook]
	})
	for _, p := range spec.Programs {
		if hook, _ := hookOf(p); h[hook] == 0 {
			return fmt.Errorf("this kernel's congestion controls have no %s callback: %w", hook, ebpf.ErrNotSupported)
		}
	}
	arguments := h["cong_control"]
	if arguments != 2 && arguments != 4 {
		return fmt.Errorf("this kernel's cong_control callback has an unknown form: %w", ebpf.ErrNotSupported)
	}
	return spec.Variables["sample_is_fourth"].Set(arguments == 4)
}
