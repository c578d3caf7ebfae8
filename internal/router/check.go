package router

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"acns/config"
	"acns/internal/router/qdisc"
	"acns/internal/status"
	"acns/internal/sys/ethtool"
	"acns/internal/sys/shortage"
)

// Check examines the kernel and the qdiscs as Start would, and changes nothing.
// Interfaces that do not exist are left out.
func Check(cfg config.Router) []status.Finding {
	var findings []status.Finding
	if needNetAdmin() == nil {
		findings = slices.Concat(drivers[cfg.Dataplane].Check(cfg), checkConditioner(cfg), checkOffload(cfg))
	}
	if _, err := qdisc.NamespaceID(); err != nil {
		findings = append(findings, status.Finding{Level: status.Fault, Subject: "qdiscs", Text: err.Error(), Remedy: "mount -t proc proc /proc"})
	}
	conn, err := qdisc.Dial()
	if err != nil {
		return append(findings, status.Finding{Level: status.Fault, Subject: "qdiscs", Text: err.Error(), Remedy: shortage.Remedy(err, "allow netlink sockets")})
	}
	defer conn.Close()
	for _, b := range cfg.Bottlenecks {
		if link, err := qdisc.LinkByName(b.Interface); err == nil {
			f := checkQueue(conn, link, cfg, b)
			f.Subject = b.Name()
			findings = append(findings, f)
			if shapes(cfg, b) && !b.Ingress {
				findings = append(findings, checkShaperOffload(b.Name(), conn.Offload(link))...)
			}
			if b.Express && qdisc.LacksHTB() {
				findings = append(findings, status.Finding{
					Level: status.Warning, Subject: b.Name(), Text: "there will be no express lane: " + qdisc.ErrNoHTB.Error(),
					Remedy: "install the module sch_htb, or set express: false",
				})
			}
		}
	}
	return findings
}

func checkQueue(conn *qdisc.Conn, link qdisc.Link, cfg config.Router, b config.Bottleneck) status.Finding {
	if b.Rate == 0 {
		return checkWatched(conn, link, b.Class)
	}
	if cfg.WatchOnly {
		return status.Finding{Level: status.OK, Text: "watch-only: the qdiscs stay as they are"}
	}
	if missing := qdisc.MissingModules(b.Ingress); len(missing) > 0 {
		return status.Finding{Level: status.Fault, Text: fmt.Sprintf("the kernel lacks the modules %v", missing), Remedy: "install them"}
	}
	if b.Ingress {
		if err := qdisc.CheckArrivals(link); errors.Is(err, qdisc.ErrArrivalsTaken) {
			text, remedy, _ := strings.Cut(err.Error(), "; ")
			return status.Finding{Level: status.Fault, Text: text, Remedy: remedy}
		}
		return status.Finding{Level: status.OK, Text: "arrivals will be shaped on an IFB device"}
	}
	switch displaced, err := conn.Displaced(link); {
	case err != nil:
		return status.Finding{Level: status.Fault, Text: err.Error(), Remedy: "tc qdisc del dev " + link.Name + " root"}
	case displaced != "":
		return status.Finding{
			Level: status.Warning, Text: "the shaper will replace the qdisc " + displaced + ", and put it back on exit",
			Remedy: "omit rate to watch that qdisc instead",
		}
	}
	return status.Finding{Level: status.OK, Text: "the interface can be shaped"}
}

// checkShaperOffload says what will become of an interface's offload of qdiscs.
func checkShaperOffload(subject string, offload ethtool.State) []status.Finding {
	switch {
	case !offload.On:
		return nil
	case offload.Fixed:
		return []status.Finding{{
			Level: status.Warning, Subject: subject, Text: qdisc.OffloadFeature + " cannot be switched off, so the driver may limit the port to a rate of its own",
			Remedy: "if the link is slower than it should be, shape a VLAN or a bridge above the port",
		}}
	}
	return []status.Finding{{Level: status.OK, Subject: subject, Text: qdisc.OffloadFeature + " will be off while acnsd shapes the interface"}}
}

func checkWatched(conn *qdisc.Conn, link qdisc.Link, class uint32) status.Finding {
	q, err := conn.Find(link, class)
	if err == nil {
		_, err = conn.Selector(q)
	}
	switch {
	case err != nil:
		return status.Finding{Level: status.Fault, Text: err.Error(), Remedy: "set rate, or name the HTB leaf class that is the bottleneck with class"}
	case q.Rate == 0:
		return status.Finding{
			Level: status.Warning, Text: "the qdisc " + q.Kind + " states no rate, and holds a queue only if this interface is the slowest hop",
			Remedy: "if a modem or a link beyond is slower, set rate to a little below its speed",
		}
	}
	return status.Finding{Level: status.OK, Text: fmt.Sprintf("will watch the qdisc %s, at %.4g Mbit/s", q.Kind, float64(q.Rate)*8/1e6)}
}
