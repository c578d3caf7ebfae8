package cc

import (
	"errors"
	"math"
	"os"
	"testing"
	"time"
	"unsafe"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/btf"

	"acns/config"
	"acns/protocol"
)

const (
	ccSegment   = 1 << 20 // SEGMENT in bpf/variant.h
	ccBaseRTT   = 40 * time.Millisecond
	ccNoLimit   = math.MaxInt32 // the threshold of a new connection
	ccTick      = time.Millisecond
	ccNever     = 0 // draws of the random number with which CDG does not and does back off
	ccCertainly = math.MaxUint32
)

// ccKernelTypes saves reading them for every flow. The tests that use it run one at a time.
var ccKernelTypes = btf.NewCache()

// must ends a test that failed or, outside CI, may not load BPF.
func must(t *testing.T, err error) {
	t.Helper()
	if errors.Is(err, os.ErrPermission) && os.Geteuid() != 0 && os.Getenv("CI") != "true" {
		t.Skip("this test needs root, to load BPF")
	}
	if err != nil {
		t.Fatal(err)
	}
}

// scriptedFlow puts events to a variant's BPF object, over a fake clock. The
// fields describe the ACKs to come.
type scriptedFlow struct {
	now, rtt, minRTT time.Duration
	answer           protocol.Command // that each ACK brings; zero for none
	random           uint32
	used             uint32 // segments in flight, if the kernel is set to let unused windows decay
	idle, delayed    bool   // the application has too little data; the ACK was held back

	t       *testing.T
	program *ebpf.Program
	script  *ebpf.Map
	memory  []byte
	step    *cubicStep // the start of memory
}

func newScriptedFlow(t *testing.T, cfg config.Host, window, threshold uint32) *scriptedFlow {
	t.Helper()
	spec, err := variantObjects[cfg.Variant]()
	must(t, err)
	must(t, spec.Variables["params"].Set(fixedPoint(cfg)))
	var objects struct {
		Program *ebpf.Program `ebpf:"run_step"`
		Script  *ebpf.Map     `ebpf:"script"`
	}
	must(t, spec.LoadAndAssign(&objects, &ebpf.CollectionOptions{Cache: ccKernelTypes}))
	t.Cleanup(func() { must(t, errors.Join(objects.Program.Close(), objects.Script.Close())) })

	f := &scriptedFlow{
		now: time.Hour, rtt: ccBaseRTT, minRTT: ccBaseRTT,
		t: t, program: objects.Program, script: objects.Script, memory: make([]byte, objects.Script.ValueSize()),
	}
	f.step = (*cubicStep)(unsafe.Pointer(&f.memory[0]))
	f.run(cubicStep{Kind: cubicStepKindSTEP_START, Amount: window, Ssthresh: threshold})
	return f
}

func ccConfig(v config.Variant) config.Host {
	cfg := config.DefaultHost()
	cfg.Variant = v
	return cfg
}

func (f *scriptedFlow) run(step cubicStep) {
	f.t.Helper()
	step.Ack.Now = uint64(f.now.Microseconds())
	*f.step = step
	must(f.t, f.script.Put(uint32(0), f.memory))
	status, err := f.program.Run(nil)
	if err != nil || status != 0 {
		f.t.Fatalf("run a step: status %d, error %v", status, err)
	}
	must(f.t, f.script.Lookup(uint32(0), f.memory))
}

// window returns the segments that may be in flight.
func (f *scriptedFlow) window() float64 {
	w := f.step.Window
	if w.Dip != 0 {
		w.Size = min(w.Size, w.Dip)
	}
	return float64(w.Size) / ccSegment
}

func (f *scriptedFlow) slowStart() bool { return f.step.Window.Size < f.step.Window.Threshold }
func (f *scriptedFlow) trend() float64  { return float64(f.step.Trend) / RatioOne }

func (f *scriptedFlow) ack(segments uint32, roundStart bool) {
	f.t.Helper()
	s := cubicStep{Kind: cubicStepKindSTEP_ACK}
	s.Ack.Acked, s.Ack.Flight = segments, uint32(f.window())
	if f.slowStart() {
		s.Ack.Flight /= 2
	}
	if f.used > 0 {
		s.Ack.Flight, s.Ack.Validating = f.used, true
	}
	s.Ack.Rtt, s.Ack.Srtt = uint32(f.rtt.Microseconds()), uint32(f.rtt.Microseconds())
	s.Ack.MinRtt = uint32(f.minRTT.Microseconds())
	s.Ack.Random, s.Ack.RoundStart, s.Ack.Delayed = f.random, roundStart, f.delayed
	s.Ack.Limited, s.Ack.AppLimited = !f.idle, f.idle
	if f.answer != 0 {
		s.Answers.Latest = uint32(f.answer)
		s.Answers.Count[f.answer], s.Answers.Segments[f.answer] = 1, segments
	}
	f.run(s)
}

// deliver acknowledges so many segments, evenly over one round trip.
func (f *scriptedFlow) deliver(segments int) {
	f.t.Helper()
	start, acks := f.now, min(segments, 50)
	for i := range acks {
		f.now = start + f.rtt*time.Duration(i+1)/time.Duration(acks)
		f.ack(uint32(segments*(i+1)/acks-segments*i/acks), i == 0)
	}
}

// rounds acknowledges whole windows.
func (f *scriptedFlow) rounds(n int) {
	f.t.Helper()
	for range n {
		f.deliver(max(1, int(math.Round(f.window()))))
	}
}

func (f *scriptedFlow) event(kind cubicStepKind, amount uint32) {
	f.t.Helper()
	f.run(cubicStep{Kind: kind, Amount: amount})
}

// lose plays a whole episode in which so many segments are lost.
func (f *scriptedFlow) lose(segments uint32) cubicLossResponse {
	f.t.Helper()
	f.event(cubicStepKindSTEP_LOSS, segments)
	response := f.step.Response
	f.event(cubicStepKindSTEP_RECOVERED, 0)
	return response
}

func (f *scriptedFlow) wantWindow(what string, want, tolerance float64) {
	f.t.Helper()
	if got := f.window(); math.Abs(got-want) > tolerance {
		f.t.Errorf("%s: the window is %.4f, want %.4f ± %g", what, got, want, tolerance)
	}
}

func eachVariant(t *testing.T, test func(t *testing.T, cfg config.Host)) {
	t.Helper()
	for _, v := range Variants {
		t.Run(string(v), func(t *testing.T) { test(t, ccConfig(v)) })
	}
}

// avoidingFlow returns a flow of about 100 segments that is out of slow start
// and has met neither loss nor command.
func avoidingFlow(t *testing.T, cfg config.Host) *scriptedFlow {
	t.Helper()
	f := newScriptedFlow(t, cfg, 100, 100)
	if cfg.Variant == config.DStar {
		for range 12 {
			f.deliver(96)
		}
	}
	return f
}
