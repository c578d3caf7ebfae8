package nft

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"

	"github.com/google/nftables"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"acns/internal/status"
)

// Flowtable is a fast path on which established flows skip netfilter.
type Flowtable struct {
	Name     string // its table's and its own
	Hardware bool   // the flows may skip the kernel altogether
}

// Flowtables lists the flowtables of the network namespace.
func Flowtables() ([]Flowtable, error) {
	var t Table
	var found []Flowtable
	err := t.with(func() error {
		replies, err := t.ask(unix.NFPROTO_UNSPEC, nftables.NFT_MSG_GETFLOWTABLE, netlink.Dump, nil)
		for _, m := range replies {
			found = append(found, parseFlowtable(m.Data))
		}
		return err
	})
	return found, errors.Join(err, t.Close())
}

func parseFlowtable(body []byte) Flowtable {
	text := func(typ uint16) string { return string(bytes.TrimRight(attribute(body, typ), "\x00")) }
	flags := attribute(body, nftables.NFTA_FLOWTABLE_FLAGS)
	return Flowtable{
		Name:     text(nftables.NFTA_FLOWTABLE_TABLE) + "/" + text(nftables.NFTA_FLOWTABLE_NAME),
		Hardware: len(flags) == 4 && binary.BigEndian.Uint32(flags)&uint32(nftables.FlowtableFlagsHWOffload) != 0,
	}
}

// CheckOffload looks for flowtables, whose flows skip the hooks that NFQUEUE
// needs. Offloaded to hardware, they skip the qdisc as well.
func CheckOffload(needsHooks bool) []status.Finding {
	tables, err := Flowtables()
	if err != nil {
		return nil // a kernel without nftables has none
	}
	var findings []status.Finding
	for _, t := range tables {
		f := status.Finding{Level: status.Fault, Subject: "flow offload"}
		switch {
		case t.Hardware:
			f.Text = fmt.Sprintf("the flowtable %s lets the hardware forward flows past acnsd and the qdisc", t.Name)
			f.Remedy = "remove \"flags offload\" from it, or turn off hardware flow offloading"
		case needsHooks:
			f.Text = fmt.Sprintf("the flowtable %s takes established flows past acnsd", t.Name)
			f.Remedy = "turn off flow offloading, or set dataplane: ebpf"
		default:
			continue
		}
		findings = append(findings, f)
	}
	return findings
}
