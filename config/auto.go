package config

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"strings"

	"acns/marker"
)

const (
	// openRate is what a link of unknown speed starts with: 10 Gbit/s.
	openRate  marker.Rate = 10e9 / 8
	maxProbes             = 8
)

func (d *direction) readRate(r *report, b *Bottleneck) {
	if b.Auto = d.isAuto(); !b.Auto {
		set(r, &b.Rate, d.Rate, linkRate)
		for _, v := range []value{d.MinRate, d.MaxRate} {
			if v.given() {
				r.fail(v, `this bounds a rate that is followed; write "rate: auto" beside it, or remove the key`)
			}
		}
		return
	}
	set(r, &b.MinRate, d.MinRate, linkRate)
	set(r, &b.MaxRate, d.MaxRate, linkRate)
	if b.Rate = cmp.Or(b.MaxRate, max(openRate, b.MinRate)); b.MinRate > b.Rate {
		r.fail(later(d.MinRate, d.MaxRate), "min_rate is above max_rate; swap them")
	}
}

func (d *direction) isAuto() bool { return d.Rate.isAuto() }

func (v value) isAuto() bool { return strings.EqualFold(strings.TrimSpace(v.text), "auto") }

func readProbes(r *report, entries []bottleneckEntry, cfg *Router) {
	for i := range entries {
		e := &entries[i]
		switch {
		case len(e.Probe) == 0:
			continue
		case len(e.Probe) > maxProbes:
			r.fail(e.Probe[maxProbes], "there are %d hosts; keep at most %d", len(e.Probe), maxProbes)
		case !e.isAuto() && !e.Download.isAuto():
			r.fail(e.Probe[0], `probes serve a rate that is followed; write "rate: auto" or "download: auto", or remove probe`)
		}
		name, _ := interfaceName(e.Interface.text) // the entry reports a bad one
		switch auto := slices.IndexFunc(e.Probe, value.isAuto); {
		case auto < 0:
			put(&cfg.Probes, name, each(r, e.Probe, probeHost))
		case len(e.Probe) == 1:
			put(&cfg.AutoProbes, name, true)
		default:
			r.fail(e.Probe[auto], "auto finds a host in place of a list; keep either auto or the addresses")
		}
	}
}

// put sets an interface's value in a map that stays nil until it has one.
func put[V any](all *map[string]V, name string, v V) {
	if *all == nil {
		*all = map[string]V{}
	}
	(*all)[name] = v
}

// probeHost takes no names, since a router may have no DNS while its link is down.
func probeHost(text string) (netip.Addr, error) {
	host, err := netip.ParseAddr(text)
	if host = host.Unmap(); err != nil || !host.IsGlobalUnicast() || host.Zone() != "" {
		return host, fmt.Errorf("%s is not the address of a host beyond the link; write auto, or one such as 192.0.2.1 or 2001:db8::1, not a name", quote(text))
	}
	return host, nil
}
