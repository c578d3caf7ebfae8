package config

import (
	"fmt"
	"strings"

	"acns/marker"
)

// The bytes that the layers below IP add to a packet.
const (
	ethernetBytes = 14
	checksumBytes = 4
	preambleBytes = 20 // with the gap between frames
	vlanBytes     = 4
	pppBytes      = 2
	pppoeBytes    = 6 + pppBytes
	ptmBytes      = 4
	aal5Bytes     = 8

	// What tells the protocols of an ATM circuit apart.
	llcBytes, snapBytes, bridgePadBytes = 4, 8, 2

	// minEthernet is the shortest Ethernet frame, with its checksum.
	minEthernet = 64
)

func overATM(overhead int32) marker.Framing {
	return marker.Framing{Overhead: overhead + aal5Bytes, Cells: marker.ATM}
}

// overEthernet is a link that carries Ethernet frames, and adds to each.
func overEthernet(inside, around int32, cells marker.Cells) marker.Framing {
	return marker.Framing{Overhead: inside + ethernetBytes + checksumBytes + around, MinFrame: uint16(minEthernet + around), Cells: cells}
}

// linkKinds holds what each kind of link makes of an IP packet. The names are
// CAKE's where it has one. A name that leaves the encapsulation open stands for
// the larger, since too much overhead costs a little rate and too little builds
// a queue in the modem.
var linkKinds = map[string]marker.Framing{
	"ethernet":        overEthernet(0, preambleBytes, marker.NoCells),
	"pppoe-ethernet":  overEthernet(pppoeBytes, preambleBytes, marker.NoCells),
	"docsis":          overEthernet(0, 0, marker.NoCells),
	"pppoe-ptm":       overEthernet(pppoeBytes, ptmBytes, marker.PTM),
	"bridged-ptm":     overEthernet(0, ptmBytes, marker.PTM),
	"pppoe-atm":       overATM(pppoeBytes + ethernetBytes + bridgePadBytes + snapBytes),
	"pppoe-llcsnap":   overATM(pppoeBytes + ethernetBytes + bridgePadBytes + snapBytes),
	"pppoe-vcmux":     overATM(pppoeBytes + ethernetBytes + bridgePadBytes),
	"bridged-atm":     overATM(ethernetBytes + bridgePadBytes + snapBytes),
	"bridged-llcsnap": overATM(ethernetBytes + bridgePadBytes + snapBytes),
	"bridged-vcmux":   overATM(ethernetBytes + bridgePadBytes),
	"pppoa-atm":       overATM(pppBytes + llcBytes),
	"pppoa-llc":       overATM(pppBytes + llcBytes),
	"pppoa-vcmux":     overATM(pppBytes),
	"ipoa-llcsnap":    overATM(snapBytes),
	"ipoa-vcmux":      overATM(0),
	"conservative":    overATM(pppoeBytes + ethernetBytes + checksumBytes + vlanBytes + bridgePadBytes + snapBytes),
}

// linkAdvice is for the words by which people know their lines, which leave
// open how packets are carried.
var linkAdvice = map[string]string{
	"cable": "docsis", "fibre": "ethernet or pppoe-ethernet", "fiber": "ethernet or pppoe-ethernet",
	"vdsl": "pppoe-ptm or bridged-ptm", "vdsl2": "pppoe-ptm or bridged-ptm", "ptm": "pppoe-ptm or bridged-ptm",
	"adsl": "pppoe-atm, pppoa-atm or bridged-atm", "atm": "pppoe-atm, pppoa-atm or bridged-atm",
	"dsl": "pppoe-ptm for VDSL2, or pppoe-atm for ADSL", "pppoe": "pppoe-ethernet, pppoe-ptm or pppoe-atm",
}

// readLink reads the words of a link: its kind, and "vlan" for each tag.
func readLink(r *report, values []value, b *Bottleneck) {
	var kinds []value
	var tags int
	for _, v := range values {
		for _, v.text = range strings.Fields(strings.ToLower(v.text)) {
			if v.text == "vlan" || v.text == "ether-vlan" {
				tags++
			} else {
				kinds = append(kinds, v)
			}
		}
	}
	const mostTags = 2
	if len(kinds) != 1 || tags > mostTags {
		r.fail(values[0], `write one kind of link, and vlan for each of up to %d tags, as in "pppoe-ptm vlan"; other settings have keys of their own`, mostTags)
		return
	}
	var f marker.Framing
	set(r, &f, kinds[0], linkKind)
	b.Overhead, b.OverheadFromIP, b.MinFrame, b.Cells = int(f.Overhead)+tags*vlanBytes, true, f.MinFrame, f.Cells
}

func linkKind(text string) (marker.Framing, error) {
	if advice, vague := linkAdvice[text]; vague {
		return marker.Framing{}, fmt.Errorf("%s does not say how packets are carried; write %s", quote(text), advice)
	}
	return choice(linkKinds)(text)
}

// readFraming reads link, and then the keys that override its parts.
func (d *direction) readFraming(r *report, b *Bottleneck) {
	if len(d.Link) > 0 {
		readLink(r, d.Link, b)
	}
	set(r, &b.Overhead, d.Overhead, frameBytes[int](-64, 256, "the bytes that the link adds to each packet"))
	b.OverheadFromIP = b.OverheadFromIP && !d.Overhead.given()
	set(r, &b.MinFrame, d.MinFrame, frameBytes[uint16](0, 256, "the bytes to which the link pads a short frame"))
	set(r, &b.Cells, d.Cells, choice(map[string]marker.Cells{"none": marker.NoCells, "atm": marker.ATM, "ptm": marker.PTM}))
}

// frameBytes reads a small size, which may have a sign.
func frameBytes[T int | uint16](low, high int, what string) parser[T] {
	return func(text string) (T, error) {
		digits, negative := strings.CutPrefix(strings.NewReplacer("−", "-", "–", "-").Replace(text), "-")
		size, err := ParseSize(digits)
		if negative && err == nil && size <= uint64(-low) && digits[0] != '+' {
			return -T(size), nil
		} else if !negative && err == nil && size <= uint64(high) {
			return T(size), nil
		}
		return 0, fmt.Errorf("%s will not do; write %s, from %d to %d", quote(text), what, low, high)
	}
}
