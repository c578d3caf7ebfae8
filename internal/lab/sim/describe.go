package sim

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"acns/internal/cli/view"
	"acns/internal/router/loop"
	"acns/marker"
)

// Describe gives the gist of a household in one line.
func (h *Household) Describe() string {
	var rates, traits []string
	for _, dir := range []loop.Direction{loop.Download, loop.Upload} {
		l := h.Lines[dir]
		if rate := l.firstRate(); rate > 0 {
			rates = append(rates, rateWords(rate)+[...]string{loop.Download: " down", loop.Upload: " up"}[dir])
		}
		traits = appendIf(traits, l.Auto, "auto")
		traits = appendIf(traits, len(l.Capacity.Steps) > 1, "varying")
		traits = appendIf(traits, l.Polices, "policed")
		traits = appendIf(traits, l.Bursts > 0, "in bursts")
	}
	traits = appendIf(traits, h.Stalls.Every > 0 && h.Stalls.OfPath, "the path stalls")
	traits = appendIf(traits, h.Stalls.Every > 0 && !h.Stalls.OfPath, "the router stalls")
	traits = appendIf(traits, len(h.Far.Capacity.Steps) > 0, "a far queue")
	traits = appendIf(traits, h.ByHost, "by host")
	traits = appendIf(traits, h.NoSteering, "unsteered")

	var rtts []time.Duration
	counts := map[string]int{}
	for _, f := range h.Flows {
		rtts = append(rtts, f.RTT)
		counts[f.program()]++
	}
	var flows []string
	for _, name := range slices.Sorted(maps.Keys(counts)) {
		flows = append(flows, strconv.Itoa(counts[name])+" "+name)
	}
	rtt := timeWords(slices.Max(rtts))
	if least := slices.Min(rtts); least != slices.Max(rtts) {
		rtt = strings.TrimSuffix(timeWords(least), " ms") + " to " + rtt
	}
	return strings.Join(slices.Concat(rates, []string{rtt}, traits, []string{string(h.Dataplane)}), ", ") + "; " + strings.Join(flows, ", ")
}

// appendIf appends a word that applies, once.
func appendIf(words []string, applies bool, word string) []string {
	if applies && !slices.Contains(words, word) {
		return append(words, word)
	}
	return words
}

func (l Line) firstRate() marker.Rate {
	if len(l.Capacity.Steps) == 0 {
		return l.Shaped
	}
	return l.Capacity.Steps[0].Rate
}

// Describe says what the modem and the router do in one direction.
func (l Line) Describe() string {
	modem := "no modem"
	if steps := l.Capacity.Steps; len(steps) > 0 {
		least, most := steps[0].Rate, steps[0].Rate
		for _, s := range steps {
			least, most = min(least, s.Rate), max(most, s.Rate)
		}
		if modem = rateWords(most); least != most {
			modem = rateWords(least) + " to " + modem
		}
		holder := "FIFO"
		if l.Polices {
			holder = "token bucket"
		}
		modem = fmt.Sprintf("a modem of %s with a %s of %s", modem, holder, view.Size(uint64(l.Buffer)))
	}
	if l.Bursts > 0 {
		modem += ", in bursts every " + timeWords(l.Bursts)
	}
	switch {
	case l.Auto:
		return modem + "; the router finds the rate"
	case l.Shaped > 0:
		return modem + "; the router shapes to " + rateWords(l.Shaped)
	}
	return modem + "; the router does not shape"
}

// program names what a flow is for, or the sender of one that sends all that it can.
func (f *Flow) program() string {
	switch {
	case f.Kind == Datagrams && f.Payload <= callPayload:
		return "call"
	case f.Kind == Datagrams:
		return "flood"
	case f.Size > 0:
		return "page"
	case f.Kind.isReliable() && f.Rate > 0:
		return "stream"
	}
	return string(f.Kind)
}

// Describe says what a flow's program sends, and what is special about its host.
func (f *Flow) Describe() string {
	tcp := f.Kind.isTCP()
	words := appendIf(nil, f.Rate > 0, rateWords(f.Rate))
	words = appendIf(words, f.Size > 0 && f.Kind.isReliable(), view.Size(uint64(f.Size)))
	words = appendIf(words, f.Objects > 1, fmt.Sprint(f.Objects, " at once"))
	words = appendIf(words, f.Repeat && f.Kind.isReliable(), "again after "+timeWords(f.Pause))
	words = appendIf(words, f.RestFor > 0, "rests for "+timeWords(f.RestFor))
	words = appendIf(words, f.Place == Far, "behind the far queue")
	words = appendIf(words, f.Place == Near, "ahead of the modem")
	words = appendIf(words, f.DSCP != 0, fmt.Sprint("DSCP ", f.DSCP))
	words = appendIf(words, f.ECN && f.Kind.isReliable(), "ECN")
	words = appendIf(words, f.WiFi > 0, "Wi-Fi "+timeWords(f.WiFi))
	words = appendIf(words, tcp, fmt.Sprint("scale ", f.Scale))
	words = appendIf(words, tcp && f.AckDelay != linuxAckDelay, "ACK delay "+timeWords(f.AckDelay))
	words = appendIf(words, tcp && f.NoTimestamps, "no timestamps")
	return cmp.Or(strings.Join(words, ", "), "-")
}

func rateWords(r marker.Rate) string   { return view.Rate(uint64(r) * 8) }
func timeWords(d time.Duration) string { return view.Millis(float64(d) / float64(time.Millisecond)) }

// Failed reports whether the value is beyond its bound, or is no number.
func (f Finding) Failed() bool { return !(f.Strain <= 1) }
