// Package writer turns the marks of NFQUEUE's verdicts into header bits.
//
// Kernels differ in who may write those bits, and refuse in silence. So each
// method is tried on a packet that reaches no network, and the first that
// works is used: nftables, a BPF program, or tc's pedit. If none does, the
// dataplane must make do with what Ability is left.
//
// nftables comes first because it clears a mark at once. The others work on a
// device's egress, and the user's rules on the way there can see the mark.
package writer

import (
	"errors"
	"fmt"
	"math/bits"
	"os"
	"strings"

	"acns/internal/status"
	"acns/internal/sys/shortage"
	"acns/protocol"
)

// Marks is the mask of the packet mark's bits that acnsd may use: at least three,
// adjacent. Its methods give the values that a verdict may put there.
type Marks uint32

// Plain leaves the packet as it is.
func (m Marks) Plain() uint32 { return 1 << bits.TrailingZeros32(uint32(m)) }

// CE sets Congestion Experienced.
func (m Marks) CE() uint32 { return 2 * m.Plain() }

// Fallback sets Congestion Experienced and clears IP-CMT.
func (m Marks) Fallback() uint32 { return 3 * m.Plain() }

// Waive leaves the packet as it is, and lets its flow's later ones go past the queue.
func (m Marks) Waive() uint32 { return 4 * m.Plain() }

// Ability is what can be done to a packet.
type Ability uint8

// The abilities. Each includes those before it.
const (
	Drops    Ability = iota // no bit can be written
	ECNMarks                // CE can
	Commands                // and IP-CMT can be cleared
)

// Usable returns those of a packet's bits that the law may answer. Without
// Commands a request looks like a packet without ECN, since CE alone would
// read as a freeze whatever was meant.
func (a Ability) Usable(bits protocol.Data) protocol.Data {
	if a == Drops || a == ECNMarks && bits.CMT {
		return protocol.Data{}
	}
	return bits
}

// Abilities are those for each version of IP.
type Abilities struct{ IPv4, IPv6 Ability }

// Everything is what a method that works can do.
var Everything = Abilities{Commands, Commands}

// For returns the ability for one version.
func (a Abilities) For(ipv6 bool) Ability {
	if ipv6 {
		return a.IPv6
	}
	return a.IPv4
}

// The names of the methods, as status shows them.
const (
	BPF      = "bpf"
	NFTables = "nftables"
	TC       = "tc"
	None     = "none"
)

// Writer is the method that works here. All but Close is safe for concurrent use.
type Writer struct {
	name string
	// nftables is what that method can do. It also serves packets for this
	// machine, which leave by no device.
	nftables    Abilities
	devices     *devices // nil unless the method works on devices
	untriedIPv6 bool     // although the machine has it
	failures    error    // why the methods before it do not work
}

// Choose finds the best method. It writes nothing until Keep.
func Choose(marks Marks) (*Writer, error) {
	w := &Writer{name: NFTables}
	var nftErr error
	if w.nftables, nftErr = tryBoth(tryNFTables); nftErr == nil && !untriedIPv6(w.nftables) {
		return w, nil
	}
	program, bpfErr := loadProgram(marks)
	switch err := errors.Join(bpfErr, nftErr); {
	case bpfErr == nil:
		w.name, w.devices = BPF, startDevices(program, Everything)
		return w, nil
	case shortage.Is(err):
		return nil, fmt.Errorf("try the ways to write headers: %w", err)
	case nftErr == nil:
		w.untriedIPv6 = true
		return w, nil
	}
	w.name, w.failures = None, fmt.Errorf("nftables: %w; BPF: %w", nftErr, bpfErr)
	if can, err := tryBoth(pedit{marks}.try); err != nil {
		w.failures = fmt.Errorf("%w; tc: %w", w.failures, err)
	} else {
		w.name, w.devices, w.untriedIPv6 = TC, startDevices(pedit{marks}, can), untriedIPv6(can)
	}
	return w, nil
}

// untriedIPv6 reports whether a trial left out IPv6 on a machine that has it.
func untriedIPv6(can Abilities) bool {
	addresses, err := os.ReadFile("/proc/net/if_inet6")
	return can.IPv6 == Drops && err == nil && len(addresses) > 0
}

// Check reports what Choose would find.
func Check(marks Marks) status.Finding {
	w, err := Choose(marks)
	if err == nil {
		err = w.Close()
	}
	if err != nil {
		return status.Finding{Level: status.Fault, Subject: "writer", Text: err.Error(), Remedy: shortage.Remedy(err, "")}
	}
	return w.Finding()
}

// Proven is the finding that a method works.
func Proven(name string) status.Finding {
	return status.Finding{Level: status.OK, Subject: "writer", Text: "commands are written by " + name + ", as a trial showed"}
}

// Name returns the method's name.
func (w *Writer) Name() string { return w.name }

// Finding describes the method, and what to do if there is none.
func (w *Writer) Finding() status.Finding {
	f := Proven(w.name)
	if w.name == None {
		means := "drops"
		if w.nftables.IPv4 != Drops {
			means = "ECN marks and drops"
		}
		f.Level, f.Text = status.Warning, "commands cannot be written, so all flows are governed by "+means
		f.Remedy = "give acnsd CAP_BPF and CAP_PERFMON outside a user namespace, on Linux 6.6 or later; " +
			"or install the modules cls_u32, act_pedit, act_csum and act_skbedit"
	}
	if w.untriedIPv6 {
		f.Level, f.Text, f.Remedy = status.Warning, f.Text+" for IPv4; IPv6 could not be tried, and is governed by drops", "give lo the address ::1"
	}
	if w.devices != nil {
		if err := w.devices.failure(); err != nil {
			f.Level, f.Text, f.Remedy = status.Warning, "commands cannot be written on "+err.Error(), "its flows get ECN marks or drops until that is mended"
		}
	}
	if w.failures != nil {
		f.Text += " (" + strings.ReplaceAll(w.failures.Error(), "\n", ", ") + ")"
	}
	return f
}

// OnDevices reports whether marks must stay on packets until they reach their
// device. Otherwise Rules carries them out.
func (w *Writer) OnDevices() bool { return w.devices != nil }

// ByRules returns what the Rules of nftables can do.
func (w *Writer) ByRules() Abilities { return w.nftables }

// At returns what can be done to packets that will leave by a device, or with
// zero stay on this machine. A device that is asked about gets the method
// within moments, if Keep allows it. At never blocks.
func (w *Writer) At(index int) Abilities {
	if w.devices == nil || index == 0 || !w.devices.serves(index) {
		return w.nftables
	}
	return w.devices.can
}

// Keep puts the method on the given devices, and takes it off the rest unless
// others are allowed too. It reports whether
// something else had removed it. A device that refuses it shows in Finding.
func (w *Writer) Keep(indexes []int, others bool) (repaired bool, err error) {
	if w.devices == nil {
		return false, nil
	}
	return w.devices.keep(indexes, others)
}

// Close takes the method off all devices.
func (w *Writer) Close() error {
	if w.devices == nil {
		return nil
	}
	return w.devices.close()
}
