package nft

import (
	"bytes"
	"encoding/binary"
	"errors"

	"github.com/google/nftables"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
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
