// Package sqm turns the settings of SQM, the shaper that most routers run, into
// a router.yaml that does the same.
package sqm

import (
	"cmp"
	"fmt"
	"slices"
	"strings"

	"acns/config"
)

// Options say how to read a file.
type Options struct {
	// Interface picks one queue, even a disabled one, or names the interface
	// of a file that does not. Empty takes every enabled queue.
	Interface string
	// HeaderLen returns the length of an interface's link-layer header, and
	// false if this machine has no such interface.
	HeaderLen func(name string) (int, bool)
}

// Import reads SQM's UCI file or an .iface.conf. The notes name all that the
// draft does not carry over; it has them as comments too.
func Import(path string, o Options) (draft string, notes []string, err error) {
	queues, err := readQueues(path)
	if err != nil {
		return "", nil, err
	}
	var entries strings.Builder
	var taken []string
	for _, q := range queues {
		c := conversion{queue: q, options: o}
		entry := c.entry(taken)
		if c.err != nil {
			return "", nil, c.err
		}
		if notes = append(notes, c.notes...); entry != "" {
			entries.WriteString(entry)
			taken = append(taken, c.iface)
		}
	}
	if taken == nil {
		return "", nil, fmt.Errorf("%s has no queue to import\n%s", path, strings.Join(notes, "\n"))
	}
	draft = "# acnsd's settings, made from SQM's. Stop SQM, then test them with \"acnsd check\".\n" +
		"version: 1\nbottlenecks:\n" + entries.String()
	if notes != nil {
		draft += "\n# " + strings.Join(notes, "\n# ") + "\n"
	}
	if _, err := config.ParseRouter("the draft from "+path, []byte(draft)); err != nil {
		return "", nil, err
	}
	return draft, notes, nil
}

// conversion is the work on one queue. Each setting is taken out of the queue as
// it is used, so that what remains can be named.
type conversion struct {
	*queue
	options Options
	iface   string
	notes   []string
	err     error // the first
}

func (c *conversion) take(name string) setting {
	s := c.settings[name]
	delete(c.settings, name)
	return s
}

func (c *conversion) note(format string, args ...any) {
	text := strings.Map(func(r rune) rune { return max(r, ' ') }, c.iface+": "+fmt.Sprintf(format, args...))
	if !slices.Contains(c.notes, text) {
		c.notes = append(c.notes, text)
	}
}

func (c *conversion) fail(s setting, want string) {
	c.err = cmp.Or(c.err, fmt.Errorf("%s: %s: %.40q will not do; write %s", s.at, s.key, s.value, want))
}

// switchedOn takes a switch.
func (c *conversion) switchedOn(name string, fallback bool) bool {
	s := c.take(name)
	switch strings.ToLower(s.value) {
	case "":
		return fallback
	case "1", "on", "yes", "true", "enabled":
		return true
	case "0", "off", "no", "false", "disabled":
	default:
		c.fail(s, "1 or 0")
	}
	return false
}

// entry returns the queue as an entry of bottlenecks, or nothing and a note.
func (c *conversion) entry(taken []string) string {
	named, wanted := c.take("interface").value, c.options.Interface
	c.iface = cmp.Or(named, wanted, c.name, c.at)
	switch enabled := c.switchedOn("enabled", false); {
	case wanted != "" && c.iface != wanted:
		c.note("left out, since --interface names %s.", wanted)
		return ""
	case wanted == "" && !enabled:
		c.note("left out, since its queue is not enabled. --interface takes it all the same.")
		return ""
	case named == "" && wanted == "":
		c.err = fmt.Errorf("%s: the queue names no interface; give one with --interface", c.at)
		return ""
	case slices.Contains(taken, c.iface):
		c.note("a second queue is left out, since SQM runs only the first.")
		return ""
	}
	up, down := c.directions()
	c.nameTheRest()
	switch {
	case up.rate == "" && down.rate == "":
		c.notes = nil
		c.note("left out, since it has no rate for either direction.")
		return ""
	case up.rate == "":
		up = direction{}
		c.note("the upload has no rate, so acnsd only watches its queue.")
	}

	entry := fmt.Sprintf("  - interface: %q\n", c.iface) + indent(4, up.keys(direction{}))
	if down.rate != "" {
		inherited := up
		inherited.shareBy = map[string]string{bySource: byDestination, byDestination: bySource}[up.shareBy]
		entry += "    download:\n" + indent(6, down.keys(inherited))
	}
	return entry
}

func indent(width int, lines []string) (text string) {
	for _, line := range lines {
		text += strings.Repeat(" ", width) + line + "\n"
	}
	return text
}

// needless are the options that only serve SQM's own workings and its web page.
var needless = []string{
	"debug_logging", "verbosity", "qdisc_advanced", "qdisc_really_really_advanced", "linklayer_advanced",
	"tcmtu", "tctsize", "use_mq",
}

// remarks say why an option is not carried over.
var remarks = map[string]string{
	"squash_dscp": "acnsd never changes a DSCP",
	"ingress_ecn": "acnsd marks every flow that uses ECN", "egress_ecn": "acnsd marks every flow that uses ECN",
	"target": `"target" suits the rate unless you set it`, "itarget": `"target" suits the rate unless you set it`, "etarget": `"target" suits the rate unless you set it`,
	"ilimit": `"buffer" is in bytes, and suits the rate unless you set it`, "elimit": `"buffer" is in bytes, and suits the rate unless you set it`,
}

// nameTheRest notes each setting that nothing has taken.
func (c *conversion) nameTheRest() {
	var names, unneeded []string
	for name, s := range c.settings {
		if s.value != "" {
			names = append(names, name)
		}
	}
	slices.SortFunc(names, func(a, b string) int {
		return cmp.Or(cmp.Compare(c.settings[a].order, c.settings[b].order), cmp.Compare(a, b))
	})
	for _, name := range names {
		s := c.settings[name]
		if slices.Contains(needless, name) || s.value == "auto" || s.value == "ECN" || name == "squash_dscp" && s.value == "0" {
			unneeded = append(unneeded, s.key)
		} else {
			c.note("%s is not carried over: %s.", s, cmp.Or(remarks[name], "acnsd has no such setting"))
		}
	}
	if unneeded != nil {
		c.note("acnsd has no need of %s.", strings.Join(unneeded, ", "))
	}
}
