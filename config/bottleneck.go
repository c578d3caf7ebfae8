package config

import (
	"fmt"
	"slices"
	"strconv"
	"strings"

	"acns/marker"
)

// direction holds the keys that an entry and its download have in common.
type direction struct {
	At         value   `mapstructure:"@"`
	Rate       value   `mapstructure:"rate"`
	MinRate    value   `mapstructure:"min_rate"`
	MaxRate    value   `mapstructure:"max_rate"`
	Buffer     value   `mapstructure:"buffer"`
	Link       []value `mapstructure:"link"`
	Overhead   value   `mapstructure:"overhead"`
	MinFrame   value   `mapstructure:"min_frame"`
	Cells      value   `mapstructure:"cells"`
	Target     value   `mapstructure:"target"`
	IgnoreDSCP value   `mapstructure:"ignore_dscp"`
	ShareBy    value   `mapstructure:"share_by"`
	Steer      value   `mapstructure:"steer"`
	Express    value   `mapstructure:"express"`
}

type bottleneckEntry struct {
	Interface value `mapstructure:"interface"`
	direction `mapstructure:",squash"`
	Class     value     `mapstructure:"class"`
	Probe     []value   `mapstructure:"probe"`
	Download  direction `mapstructure:"download" short:"rate"`
}

// readBottlenecks reads the entries, which start from what inherited holds.
func readBottlenecks(r *report, entries []bottleneckEntry, inherited Bottleneck) []Bottleneck {
	switch {
	case len(entries) == 0:
		r.fail(value{key: "bottlenecks"}, `the key is required; name the link to govern, as in "bottlenecks: [{interface: eth0, rate: 10mbit}]"`)
	case len(entries) > maxBottlenecks:
		r.fail(entries[maxBottlenecks].At, "there are %d entries; keep at most %d", len(entries), maxBottlenecks)
		return nil
	}
	var all []Bottleneck
	lines := map[string]int{}
	for i := range entries {
		entry := &entries[i]
		b := entry.egress(r, inherited)
		if first := lines[b.Interface]; first > 0 && b.Interface != "" {
			r.fail(entry.Interface, `%s already has an entry, on line %d; keep one, and use "download" for its other direction`, b.Interface, first)
		}
		lines[b.Interface] = entry.Interface.line
		all = append(all, b)
		if entry.Download.At.given() {
			all = append(all, entry.ingress(r, b))
		}
	}
	for i := range all {
		all[i].Express = all[i].Express && all[i].Rate != 0
	}
	return all
}

func (e *bottleneckEntry) egress(r *report, b Bottleneck) Bottleneck {
	set(r, &b.Interface, e.Interface, interfaceName)
	set(r, &b.Class, e.Class, classHandle)
	e.read(r, &b)
	if !e.Interface.given() {
		r.fail(e.At, `the entry has no interface; add "interface: NAME", or if these keys belong to the entry above, remove the dash`)
	}
	if e.Rate.given() && e.Class.given() {
		r.fail(later(e.Rate, e.Class), "rate installs a shaper, and class watches one of yours; keep one of the two")
	}
	if e.Buffer.given() && !e.Rate.given() {
		r.fail(e.Buffer, "buffer sizes the shaper that rate installs; add a rate, or remove buffer")
	}
	if !e.Rate.given() && !e.Download.At.given() {
		e.refuseShaperKeys(r, b)
	}
	return b
}

// refuseShaperKeys is for an entry without a shaper. It lets overhead pass,
// which files of format 1 may have there.
func (e *bottleneckEntry) refuseShaperKeys(r *report, b Bottleneck) {
	keys := []value{e.MinFrame, e.Cells}
	if len(e.Link) > 0 {
		keys = append(keys, e.Link[0])
	}
	if b.Express {
		keys = append(keys, e.Express)
	}
	for _, v := range keys {
		if v.given() {
			r.fail(v, "this sets up the shaper that rate installs; add a rate, or remove the key")
		}
	}
}

// ingress returns the download's bottleneck. It starts from the upload's
// settings, less those of the upload's own queue.
func (e *bottleneckEntry) ingress(r *report, up Bottleneck) Bottleneck {
	b := up
	b.Ingress, b.Rate, b.Buffer, b.Class = true, 0, 0, 0
	b.Auto, b.MinRate, b.MaxRate = false, 0, 0
	// The hosts that send the upload are those that receive the download.
	b.ShareBy = map[ShareBy]ShareBy{BySource: ByDestination, ByDestination: BySource}[up.ShareBy]
	e.Download.read(r, &b)
	if !e.Download.Rate.given() {
		r.fail(e.Download.At, `the download has no rate; add one, as in "rate: 50mbit"`)
	}
	return b
}

func (d *direction) read(r *report, b *Bottleneck) {
	d.readRate(r, b)
	set(r, &b.Buffer, d.Buffer, orAuto(bufferSize))
	d.readFraming(r, b)
	set(r, &b.Target, d.Target, targetDelay)
	set(r, &b.IgnoreDSCP, d.IgnoreDSCP, boolean)
	set(r, &b.Steer, d.Steer, boolean)
	set(r, &b.Express, d.Express, boolean)
	set(r, &b.ShareBy, d.ShareBy, choice(map[string]ShareBy{"flow": ByFlow, "source": BySource, "destination": ByDestination}))
}

func linkRate(text string) (marker.Rate, error) {
	const slowest, fastest marker.Rate = 16e3 / 8, 400e9 / 8
	number, _, notNumber := splitQuantity(text, "", "")
	if notNumber == nil && number == 0 || slices.Contains([]string{"off", "no", "false", "none", "unlimited"}, strings.ToLower(text)) {
		return 0, fmt.Errorf("%s is not a rate; to leave this direction unshaped, leave the key out", quote(text))
	}
	rate, err := ParseRate(text)
	if err == nil && (rate < slowest || rate > fastest) {
		return 0, fmt.Errorf("%s is out of range; write a rate from 16kbit to 400gbit", quote(text))
	}
	return rate, err
}

func bufferSize(text string) (uint32, error) {
	const smallest, biggest = 3000, 2_000_000_000 // two packets; what the kernel's 32 bits hold with room to spare
	size, err := ParseSize(text)
	if err != nil {
		return 0, err
	}
	if size < smallest || size > biggest {
		return 0, fmt.Errorf("%s is out of range; write bytes, not packets, from 3kB to 2GB", quote(text))
	}
	return uint32(size), nil
}

// classHandle reads a class as tc prints it: two hexadecimal numbers.
func classHandle(text string) (uint32, error) {
	before, after, _ := strings.Cut(text, ":")
	major, badMajor := strconv.ParseUint(before, 16, 16)
	minor, badMinor := strconv.ParseUint(after, 16, 16)
	if badMajor != nil || badMinor != nil || major == 0 || minor == 0 {
		return 0, fmt.Errorf(`%s is not a class; write it as "tc class show" does, such as 1:10`, quote(text))
	}
	return uint32(major)<<16 | uint32(minor), nil
}
