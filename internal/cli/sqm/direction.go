package sqm

import (
	"cmp"
	"fmt"
	"regexp"
	"strconv"
	"strings"
)

const (
	bySource      = "source"
	byDestination = "destination"
)

// direction is what SQM does to the traffic that goes one way, in the words of
// router.yaml. Empty values are its defaults.
type direction struct {
	rate string // empty is off
	framing
	ignoreDSCP bool
	shareBy    string
}

// framing is how packets are counted. The other fields override parts of link.
type framing struct{ link, overhead, minFrame, cells string }

// keys returns the lines that make d of what it inherits.
func (d direction) keys(inherited direction) (lines []string) {
	add := func(key, value string) {
		if value != "" {
			lines = append(lines, key+": "+value)
		}
	}
	add("rate", d.rate)
	if f := d.framing; f != inherited.framing {
		if f.link == "" && inherited.framing != (framing{}) {
			f = framing{"", cmp.Or(f.overhead, "0"), cmp.Or(f.minFrame, "0"), cmp.Or(f.cells, "none")}
		}
		add("link", f.link)
		add("overhead", f.overhead)
		add("min_frame", f.minFrame)
		add("cells", f.cells)
	}
	if d.ignoreDSCP != inherited.ignoreDSCP {
		add("ignore_dscp", strconv.FormatBool(d.ignoreDSCP))
	}
	if d.shareBy != inherited.shareBy {
		add("share_by", cmp.Or(d.shareBy, "flow"))
	}
	return lines
}

// directions takes all that says how the two directions are shaped.
func (c *conversion) directions() (up, down direction) {
	script, qdisc := c.take("script"), c.take("qdisc")
	// The scripts that have CAKE in their names use it, whatever qdisc says.
	cake := strings.Contains(script.value, "cake") || strings.HasPrefix(qdisc.value, "cake") || script.value+qdisc.value == ""
	switch script.value {
	case "piece_of_cake.qos", "simplest.qos", "simplest_tbf.qos":
		up.ignoreDSCP = true
	case "layer_cake.qos", "simple.qos":
		c.note("the tiers of %s are not carried over: %s.", script.value, dscpRemark)
	case "":
	default:
		c.note("%s is not carried over: acnsd cannot tell what it does.", script)
	}
	if !cake && qdisc.value != "" {
		c.note("%s is not carried over: acnsd keeps the queue short itself.", qdisc)
	}
	up.framing = c.linkLayer(cake)
	down = up
	down.ignoreDSCP = c.switchedOn("squash_ingress", true) || up.ignoreDSCP

	for _, way := range []struct {
		*direction
		rate, options, near string
	}{{&up, "upload", "eqdisc_opts", bySource}, {&down, "download", "iqdisc_opts", byDestination}} {
		if way.direction.rate = c.rate(way.rate); cake && way.direction.rate != "" {
			c.applyCAKE(way.direction, c.take(way.options), way.near)
		}
	}
	return up, down
}

const dscpRemark = "here a higher DSCP earns a larger share, and light flows pass the queue"

var wholeNumber = regexp.MustCompile(`^[-+]?\d{1,10}$`)

// number reads a setting that is a whole number. An absent one is zero.
func (c *conversion) number(s setting, least, most int64, unit string) int64 {
	n, _ := strconv.ParseInt(s.value, 10, 64)
	if s.value != "" && (!wholeNumber.MatchString(s.value) || n != 0 && n < least || n > most) {
		c.fail(s, fmt.Sprintf("a whole number of %s from %d to %d, in digits alone", unit, least, most))
	}
	return n
}

func (c *conversion) rate(name string) string {
	s := c.take(name)
	switch kbit := c.number(s, 16, 400e6, "kbit/s"); {
	case s.value == "":
		c.note("the %s has no rate, and is taken as off.", name)
		return ""
	case kbit == 0:
		return ""
	case kbit%1000 == 0:
		return fmt.Sprint(kbit/1000, "mbit")
	default:
		return fmt.Sprint(kbit, "kbit")
	}
}

// linkLayer takes the options of SQM's "link layer adaptation".
func (c *conversion) linkLayer(cake bool) (f framing) {
	kind, mechanism := c.take("linklayer"), c.take("linklayer_adaptation_mechanism")
	overhead, mpu := c.take("overhead"), c.take("tcmpu")
	switch strings.ToLower(kind.value) {
	case "", "none":
		for _, s := range []setting{overhead, mpu} {
			if s.value != "" && s.value != "0" {
				c.note("%s is not carried over: without a linklayer SQM ignores it too.", s)
			}
		}
		return f
	case "atm", "adsl":
		f.cells = "atm"
	case "ethernet":
	default:
		c.fail(kind, "none, ethernet or atm")
	}
	f.minFrame = c.minFrame(mpu)
	switch strings.ToLower(mechanism.value) {
	case "", "default", "cake":
		f.overhead = c.overhead(overhead, cake)
	case "tc_stab", "htb_private":
		f.overhead = c.overhead(overhead, false)
	default:
		c.fail(mechanism, "default, cake, tc_stab or htb_private")
	}
	return f
}

func (c *conversion) minFrame(s setting) string {
	if n := c.number(s, 0, 256, "bytes"); n != 0 {
		return fmt.Sprint(n)
	}
	return ""
}

// overhead converts SQM's overhead. CAKE counts it from the IP packet. tc's size
// tables count from the interface's frame, as acnsd does.
func (c *conversion) overhead(s setting, fromIP bool) string {
	n := c.number(s, -64, 256, "bytes")
	if !fromIP {
		return fmt.Sprint(n)
	}
	header := int64(c.headerLen())
	if header == 0 {
		return fmt.Sprint(n)
	}
	return fmt.Sprintf("%d  # CAKE's %d, less the interface's own header", n-header, n)
}

// bareIP matches the usual names of interfaces that have no link-layer header.
var bareIP = regexp.MustCompile(`^(ppp|wg|tun|l2tp-|pptp-|3g-|6in4-|6rd-|ds-|map-|rmnet|qmimux)`)

func (c *conversion) headerLen() int {
	if n, known := c.options.HeaderLen(c.iface); known {
		return n
	}
	const ethernetHeader = 14
	n, kind := ethernetHeader, "Ethernet frames"
	if bareIP.MatchString(c.iface) {
		n, kind = 0, "bare IP packets"
	}
	c.note("this machine has no such interface now, so the overhead assumes by its name that it carries %s.", kind)
	return n
}
