package config

import (
	"fmt"
	"net/netip"
	"regexp"
	"strconv"
	"strings"

	"acns/marker"
)

type ruleEntry struct {
	At       value   `mapstructure:"@"`
	DSCP     []value `mapstructure:"dscp"`
	Port     []value `mapstructure:"port"`
	Prefix   []value `mapstructure:"prefix"`
	Priority value   `mapstructure:"priority"`
}

func readRules(r *report, entries []ruleEntry, scale marker.Priority) []Rule {
	if len(entries) > maxRules {
		r.fail(entries[maxRules].At, "there are %d rules; keep at most %d, joining those of one priority into lists", len(entries), maxRules)
		return nil
	}
	var rules []Rule
	for _, e := range entries {
		rule := Rule{DSCPs: each(r, e.DSCP, ParseDSCP), Prefixes: each(r, e.Prefix, prefix)}
		lists := map[string]*[]PortRange{"": &rule.Ports, "tcp": &rule.TCPPorts, "udp": &rule.UDPPorts}
		for _, p := range each(r, e.Port, protocolPorts) {
			*lists[p.protocol] = append(*lists[p.protocol], p.PortRange)
		}
		set(r, &rule.Priority, e.Priority, priority)
		switch {
		case !e.Priority.given():
			r.fail(e.At, `the rule has no priority; add "priority: N", or if these keys belong to the rule above, remove the dash`)
		case len(e.DSCP)+len(e.Port)+len(e.Prefix) == 0:
			r.fail(e.At, `the rule has nothing to match; add dscp, port or prefix ("prefix: [0.0.0.0/0, '::/0']" matches every flow)`)
		case rule.Priority > scale:
			r.fail(e.Priority, "%d is above p_max (%d); lower it, or raise p_max", rule.Priority, scale)
		}
		rules = append(rules, rule)
	}
	return rules
}

// priority reads a rank, "background", or the name of a DSCP for its rank.
func priority(text string) (marker.Priority, error) {
	if strings.EqualFold(text, "background") {
		return marker.Background, nil
	}
	if rank, err := integer(marker.Background, marker.MaxPriority)(text); err == nil {
		return rank, nil
	}
	if dscp, err := ParseDSCP(text); err == nil {
		return marker.PriorityOf(dscp), nil
	}
	return 0, fmt.Errorf("%s is not a priority; write 0 to %d, background, or a DSCP name such as EF", quote(text), marker.MaxPriority)
}

// ports is a range, and the protocol to which it is confined, if any.
type ports struct {
	PortRange
	protocol string
}

var portsSyntax = regexp.MustCompile(`^(?:(tcp|udp)\s*[/:\s]\s*(.*)|(.*?)\s*/\s*(tcp|udp))$`)

// protocolPorts reads "5060-5061", "udp/9987" or "9987/udp".
func protocolPorts(text string) (ports, error) {
	numbers, protocol := text, ""
	if m := portsSyntax.FindStringSubmatch(strings.ToLower(text)); m != nil {
		numbers, protocol = m[2]+m[3], m[1]+m[4]
	}
	if r, ok := portRange(numbers); ok {
		return ports{r, protocol}, nil
	}
	return ports{}, fmt.Errorf("%s is not a port; write 1 to 65535, a rising range such as 5060-5061, or either after tcp/ or udp/", quote(text))
}

func portRange(text string) (PortRange, bool) {
	from, to, isRange := strings.Cut(strings.NewReplacer(":", "-", "–", "-").Replace(text), "-")
	if !isRange {
		to = from
	}
	first, badFirst := strconv.ParseUint(strings.TrimSpace(from), 10, 16)
	last, badLast := strconv.ParseUint(strings.TrimSpace(to), 10, 16)
	return PortRange{First: uint16(first), Last: uint16(last)}, badFirst == nil && badLast == nil && first != 0 && first <= last
}

// prefix reads a network, or an address for that one host.
func prefix(text string) (netip.Prefix, error) {
	p, err := netip.ParsePrefix(text)
	if addr, notAddress := netip.ParseAddr(text); notAddress == nil && addr.Zone() == "" {
		p, err = netip.PrefixFrom(addr, addr.BitLen()), nil
	}
	switch {
	case err != nil:
		return p, fmt.Errorf("%s is not an address or a network; write one such as 192.168.1.7, 192.168.1.0/24 or 2001:db8::/32", quote(text))
	case p.Addr().Is4In6():
		return p, fmt.Errorf("%s is IPv4 dressed as IPv6, which no packet carries; write it as IPv4, starting %v", quote(text), p.Addr().Unmap())
	case p != p.Masked():
		return p, fmt.Errorf("%s could mean a host or its network; write %v or %v", quote(text), p.Addr(), p.Masked())
	}
	return p, nil
}
