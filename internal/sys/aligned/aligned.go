// Package aligned makes every kernel verify BPF programs as a router's does. On MIPS,
// and other processors that cannot load a word from any address, the verifier refuses
// an access that it cannot prove aligned. Elsewhere it would let that pass unnoticed.
package aligned

import (
	"github.com/cilium/ebpf"
	"golang.org/x/sys/unix"
)

// Program makes spec ask for strict alignment, and returns it. The code that runs is the same.
func Program(spec *ebpf.ProgramSpec) *ebpf.ProgramSpec {
	spec.Flags |= unix.BPF_F_STRICT_ALIGNMENT
	return spec
}

// Collection is Program for each program of spec.
func Collection(spec *ebpf.CollectionSpec) *ebpf.CollectionSpec {
	for _, p := range spec.Programs {
		Program(p)
	}
	return spec
}
