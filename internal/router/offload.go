package router

import (
	"fmt"
	"slices"

	"acns/config"
	"acns/internal/router/qdisc"
	"acns/internal/router/ruleset"
	"acns/internal/status"
)

// checkOffload looks for flowtables that take flows past the dataplane or a
// qdisc.
func checkOffload(cfg config.Router) []status.Finding {
	var findings []status.Finding
	for _, t := range ruleset.Flowtables() {
		f := status.Finding{Level: status.Fault, Subject: "flow offload"}
		switch {
		case t.Hardware:
			f.Text = fmt.Sprintf("the flowtable %s lets the hardware forward flows past acnsd and the qdisc", t.Name)
			f.Remedy = `remove "flags offload" from it, or turn off hardware flow offloading`
		case drivers[cfg.Dataplane].NeedsNetfilter():
			f.Text = fmt.Sprintf("the flowtable %s takes established flows past acnsd", t.Name)
			f.Remedy = "turn off flow offloading, or set dataplane: ebpf"
		default:
			continue
		}
		findings = append(findings, f)
	}
	for _, b := range cfg.Bottlenecks {
		if link, err := qdisc.LinkByName(b.Interface); err == nil && !b.Ingress {
			if text, remedy := shortcut(link); text != "" {
				findings = append(findings, status.Finding{Level: status.Fault, Subject: "flow offload", Text: text, Remedy: remedy})
			}
		}
	}
	return findings
}

// shortcut describes a flowtable that has the port below a VLAN, bridge or
// PPPoE interface. Its flows skip that interface, whose counters then miss
// them too, so that the audit cannot tell.
func shortcut(link qdisc.Link) (text, remedy string) {
	if !link.Stacked() {
		return "", ""
	}
	for _, t := range ruleset.Flowtables() {
		below := link.Below()
		if i := slices.IndexFunc(below, t.Devices.Include); i >= 0 {
			return fmt.Sprintf("the flowtable %s has %s, and so can forward flows past %s", t.Name, below[i], link.Name),
				fmt.Sprintf("turn off flow offloading, or take %s out of the flowtable", below[i])
		}
	}
	return "", ""
}
