package aligned

import (
	"strings"
	"testing"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"

	"acns/internal/lab/roottest"
)

// readingAt returns a program that reads the word so many bytes into a map's value.
func readingAt(offset int16) *ebpf.CollectionSpec {
	return &ebpf.CollectionSpec{
		Maps: map[string]*ebpf.MapSpec{"table": {Type: ebpf.Array, KeySize: 4, ValueSize: 8, MaxEntries: 1}},
		Programs: map[string]*ebpf.ProgramSpec{"reader": {Type: ebpf.SchedCLS, Instructions: asm.Instructions{
			asm.LoadMapValue(asm.R1, 0, 0).WithReference("table"),
			asm.LoadMem(asm.R0, asm.R1, offset, asm.Word),
			asm.Return(),
		}}},
	}
}

func TestOnlyAMisalignedAccessIsRefused(t *testing.T) {
	roottest.Require(t)
	for offset, wantRefused := range []bool{false, true, true, true, false} {
		loaded, err := ebpf.NewCollection(Collection(readingAt(int16(offset))))
		if err == nil {
			loaded.Close()
		}
		if (err != nil) != wantRefused || err != nil && !strings.Contains(err.Error(), "misaligned") {
			t.Errorf("a word at offset %d gives %v", offset, err)
		}
	}
}
