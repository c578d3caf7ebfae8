package conditioner

import (
	"unsafe"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"golang.org/x/sys/unix"
)

// One run of a swapper takes all the words that acnsd ever writes at once.
const (
	// sideSwaps are those ahead of the packets' own.
	sideSwaps = int(unsafe.Offsetof(bpfSide{}.LaneDebt) / wordSize)
	// flowSwaps are a release's: the three of an order, Unlisted and FirstSegments.
	flowSwaps = 5
)

// swap replaces the word at an offset, if that is still old.
type swap struct{ at, old, new uint32 }

// batch is a swapper's context. Its offsets are within the value.
type batch struct {
	key, ownerAt, owner, count uint32
	swaps                      [sideSwaps]swap
}

// batchSize returns the bytes of a batch up to the end of its nth swap.
func batchSize(n int) uintptr {
	return unsafe.Offsetof(batch{}.swaps) + uintptr(n)*unsafe.Sizeof(swap{})
}

// swapperOf returns a program that makes a batch of up to most swaps in the array, in their
// order, and returns 1. It stops and returns 0 at a word or an owner that has changed.
func swapperOf(array *ebpf.Map, most int) *ebpf.ProgramSpec {
	var b batch
	var s swap
	const context, value, count, address, word, old = asm.R6, asm.R7, asm.R8, asm.R1, asm.R2, asm.R3
	load := func(to asm.Register, field uintptr) asm.Instruction {
		return asm.LoadMem(to, context, int16(field), asm.Word)
	}
	// locate turns an offset into an address that the verifier accepts.
	locate := asm.Instructions{
		asm.And.Imm(address, -wordSize),
		asm.JGT.Imm(address, int32(array.ValueSize()-wordSize), "refuse"),
		asm.Add.Reg(address, value),
	}
	// Without its constant, cilium/ebpf 0.22 encodes every atomic instruction as an addition.
	exchange := asm.CmpXchg.Mem(address, word, asm.Word, 0)
	exchange.Constant = unix.BPF_CMPXCHG

	code := asm.Instructions{
		asm.Mov.Reg(context, asm.R1),
		load(word, unsafe.Offsetof(b.key)),
		asm.StoreMem(asm.RFP, -wordSize, word, asm.Word),
		asm.LoadMapPtr(asm.R1, array.FD()),
		asm.Mov.Reg(asm.R2, asm.RFP),
		asm.Add.Imm(asm.R2, -wordSize),
		asm.FnMapLookupElem.Call(),
		asm.JEq.Imm(asm.R0, 0, "refuse"),
		asm.Mov.Reg(value, asm.R0),

		load(address, unsafe.Offsetof(b.ownerAt)),
		asm.JEq.Imm(address, 0, "swap"),
	}
	code = append(append(code, locate...),
		asm.LoadMem(word, address, 0, asm.Word),
		load(old, unsafe.Offsetof(b.owner)),
		asm.JNE.Reg32(word, old, "refuse"),
		load(count, unsafe.Offsetof(b.count)).WithSymbol("swap"),
	)
	for n := range most { // unrolled, since a context may be read only at fixed offsets
		code = append(code, asm.JLE.Imm(count, int32(n), "done"), load(address, batchSize(n)+unsafe.Offsetof(s.at)))
		code = append(append(code, locate...),
			load(old, batchSize(n)+unsafe.Offsetof(s.old)),
			load(word, batchSize(n)+unsafe.Offsetof(s.new)),
			asm.Mov.Reg(asm.R0, old),
			exchange,
			asm.JNE.Reg32(asm.R0, old, "refuse"),
		)
	}
	code = append(code, asm.Mov.Imm(asm.R0, 1).WithSymbol("done"), asm.Return(), asm.Mov.Imm(asm.R0, 0).WithSymbol("refuse"), asm.Return())
	return &ebpf.ProgramSpec{Name: "acns_swap", Type: ebpf.Syscall, Flags: unix.BPF_F_SLEEPABLE, Instructions: code}
}
