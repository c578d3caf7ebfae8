package sqm

import (
	"slices"
	"strconv"
	"strings"

	"acns/config"
)

// cakeLinks are CAKE's names for links, which the key link has too.
var cakeLinks = []string{
	"ethernet", "docsis", "conservative", "pppoe-ptm", "bridged-ptm", "pppoe-vcmux", "pppoe-llcsnap",
	"pppoa-vcmux", "pppoa-llc", "bridged-vcmux", "bridged-llcsnap", "ipoa-vcmux", "ipoa-llcsnap",
}

// cakeNeedless are the words that ask for what acnsd always does.
var cakeNeedless = []string{"nat", "ingress", "egress", "nowash", "ack-filter", "ack-filter-aggressive"}

// cakeRemarks say why a word is not carried over.
var cakeRemarks = map[string]string{
	"wash":     "acnsd never changes a DSCP",
	"rtt":      "acnsd needs no typical round-trip time",
	"memlimit": `"buffer" suits the rate unless you set it`,
}

// applyCAKE reads CAKE's words, of which a later one overrides an earlier. near
// is the end at which this direction has the router's own hosts.
func (c *conversion) applyCAKE(d *direction, options setting, near string) {
	for words := strings.Fields(options.value); len(words) > 0; words = words[1:] {
		s := setting{key: strings.ToLower(words[0]), at: options.at}
		if slices.Contains([]string{"overhead", "mpu", "bandwidth", "rtt", "memlimit", "fwmark"}, s.key) {
			if len(words) == 1 {
				c.fail(options, "a value after "+s.key)
				return
			}
			words, s.value = words[1:], words[1]
		}
		if c.applyFraming(&d.framing, s) || c.applySharing(d, s, near) {
			continue
		}
		if s.key == "autorate-ingress" {
			d.rate = "auto"
			continue
		}
		// To tc, "bps" means bytes.
		if _, err := config.ParseRate(s.value); s.key == "bandwidth" && err == nil && strings.HasSuffix(strings.ToLower(s.value), "bit") {
			d.rate = s.value
			continue
		}
		if slices.Contains(cakeNeedless, s.key) {
			c.note("CAKE's %s needs no setting: acnsd does that by itself.", s)
			continue
		}
		remark, known := cakeRemarks[s.key]
		if !known {
			remark = "acnsd has no such setting"
		}
		c.note("CAKE's %s is not carried over: %s.", s, remark)
	}
}

// applyFraming reports whether s is one of the words on how packets are counted.
func (c *conversion) applyFraming(f *framing, s setting) bool {
	switch s.key {
	case "overhead":
		f.overhead = c.overhead(s, true)
	case "mpu":
		if f.minFrame = c.minFrame(s); f.minFrame == "" && f.link != "" {
			f.minFrame = "0"
		}
	case "atm", "ptm":
		f.cells = s.key
	case "noatm":
		if f.cells = ""; f.link != "" {
			f.cells = "none"
		}
	case "raw":
		*f = framing{minFrame: f.minFrame}
	case "ether-vlan":
		const tagBytes = 4
		if f.link != "" && f.overhead == "" {
			f.link += " vlan"
			break
		}
		fromIP := tagBytes
		if number, _, _ := strings.Cut(f.overhead, " "); number != "" {
			n, _ := strconv.Atoi(number) // as overhead wrote it
			fromIP += n + c.headerLen()
		}
		f.overhead = c.overhead(setting{s.key, strconv.Itoa(fromIP), s.at, 0}, true)
	default:
		if !slices.Contains(cakeLinks, s.key) {
			return false
		}
		if s.key == "ethernet" || s.key == "docsis" { // the two that set a least frame
			f.minFrame = ""
		}
		*f = framing{link: s.key, minFrame: f.minFrame}
	}
	return true
}

// applySharing reports whether s is one of the words on who gets what.
func (c *conversion) applySharing(d *direction, s setting, near string) bool {
	switch s.key {
	case "dual-srchost", "srchost":
		d.shareBy = bySource
	case "dual-dsthost", "dsthost":
		d.shareBy = byDestination
	case "triple-isolate", "hosts":
		d.shareBy = near
		c.note("CAKE's %s is carried over in part: your own hosts get equal shares, but not the remote ones.", s)
	case "flows", "flowblind":
		d.shareBy = ""
	case "besteffort":
		d.ignoreDSCP = true
	case "diffserv3", "diffserv4", "diffserv8", "precedence":
		d.ignoreDSCP = false
		c.note("the tiers of CAKE's %s are not carried over: %s.", s, dscpRemark)
	default:
		return false
	}
	return true
}
