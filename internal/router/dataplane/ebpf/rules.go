package ebpf

import (
	"encoding/binary"
	"fmt"
	"math/bits"
	"net/netip"
	"slices"

	"github.com/cilium/ebpf"

	"acns/config"
)

// maxRules is how many rules fit in one of the program's sets.
const maxRules = 64 * len(bpfRuleSet{}.Words)

// field is what a key of the trie describes.
type field uint32

const (
	fieldDSCP field = iota
	fieldTCPPort
	fieldUDPPort
	fieldIPv4
	fieldIPv6
)

// pattern is the values of a field that begin with certain bits. It borrows
// an IPv6 prefix to hold them, whatever the field.
type pattern struct {
	field  field
	prefix netip.Prefix
}

func newPattern(f field, value []byte, length int) pattern {
	var padded [16]byte
	copy(padded[:], value)
	return pattern{f, netip.PrefixFrom(netip.AddrFrom16(padded), length).Masked()}
}

func numberPattern(f field, n uint16, length int) pattern {
	return newPattern(f, binary.BigEndian.AppendUint16(nil, n), length)
}

// patterns returns all that satisfy one of the rule's lists. An empty list is
// satisfied by everything.
func patterns(r config.Rule) []pattern {
	var all []pattern
	if len(r.DSCPs) == 0 {
		all = append(all, newPattern(fieldDSCP, nil, 0))
	}
	for _, dscp := range r.DSCPs {
		all = append(all, numberPattern(fieldDSCP, uint16(dscp), 16))
	}
	if !r.HasPorts() {
		all = append(all, newPattern(fieldTCPPort, nil, 0), newPattern(fieldUDPPort, nil, 0))
	}
	all = append(all, portPatterns(fieldTCPPort, slices.Concat(r.Ports, r.TCPPorts))...)
	all = append(all, portPatterns(fieldUDPPort, slices.Concat(r.Ports, r.UDPPorts))...)
	if len(r.Prefixes) == 0 {
		all = append(all, newPattern(fieldIPv4, nil, 0), newPattern(fieldIPv6, nil, 0))
	}
	for _, p := range r.Prefixes {
		f := fieldIPv6
		if p.Addr().Is4() {
			f = fieldIPv4
		}
		all = append(all, newPattern(f, p.Addr().AsSlice(), p.Bits()))
	}
	return all
}

// portPatterns cuts ranges into aligned blocks. Port zero means that there is none.
func portPatterns(f field, ranges []config.PortRange) []pattern {
	var all []pattern
	for _, ports := range ranges {
		for first, end := max(uint(ports.First), 1), uint(ports.Last)+1; first < end; {
			span := min(bits.TrailingZeros(first), bits.Len(end-first)-1)
			all = append(all, numberPattern(f, uint16(first), 16-span))
			first += 1 << span
		}
	}
	return all
}

// compileRules returns the entries of the trie that bpf/rules.h searches.
func compileRules(rules []config.Rule) ([]ebpf.MapKV, error) {
	if len(rules) > maxRules {
		return nil, fmt.Errorf("the ebpf dataplane takes at most %d rules, not %d; "+
			"merge those of one priority into lists, or use dataplane: nfqueue", maxRules, len(rules))
	}
	sets := map[pattern]bpfRuleSet{}
	for f := fieldDSCP; f <= fieldIPv6; f++ {
		sets[newPattern(f, nil, 0)] = bpfRuleSet{}
	}
	for i, r := range rules {
		for _, p := range patterns(r) {
			set := sets[p]
			set.Words[i/64] |= 1 << (i % 64)
			sets[p] = set
		}
	}

	entries := make([]ebpf.MapKV, 0, len(sets))
	for p, set := range sets {
		// The trie answers with the longest match alone, which must therefore
		// include the shorter ones.
		for length := range p.prefix.Bits() {
			for i, word := range sets[newPattern(p.field, p.prefix.Addr().AsSlice(), length)].Words {
				set.Words[i] |= word
			}
		}
		const fieldBits = 32
		key := bpfRuleKey{Bits: uint32(fieldBits + p.prefix.Bits()), Field: uint32(p.field), Value: addressOf(p.prefix.Addr().As16())}
		entries = append(entries, ebpf.MapKV{Key: key, Value: set})
	}
	return entries, nil
}
