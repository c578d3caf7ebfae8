package judge

import (
	"errors"
	"math"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"
)

const ms = time.Millisecond

var standard = Standard{Settle: 2 * time.Second, MinUse: 0.85, MaxDelay: 15 * ms, MaxLoss: 0.01}

// kinds are the intervals that a series is spelled with. A capital is gross.
var kinds = map[rune]Interval{
	'.': {Use: 0.98, Delay: 2 * ms, Sent: 400},
	'=': {Use: 0.86, Delay: 15 * ms, Sent: 400, Lost: 4},
	'8': {Use: 0.8, Sent: 400},
	'6': {Use: 0.6, Idle: 0.4, Sent: 400},
	'U': {Use: 0.4, Sent: 400},
	'?': {Use: math.NaN()},
	'd': {Use: 1, Delay: 16 * ms, Sent: 400},
	'D': {Use: 1, Delay: 46 * ms, Sent: 400},
	'i': {Use: 0.92, Idle: 0.08, Sent: 400},
	'o': {Use: 0.8, Idle: 0.2, Sent: 400},
	'm': {Use: 1, Delay: 39 * ms, Sent: 400},
	'n': {Use: 1, Delay: 41 * ms, Sent: 400},
	'l': {Use: 1, Sent: 400, Lost: 5},
	'L': {Use: 1, Sent: 400, Lost: 45},
	'a': {Use: 1, Sent: 400, Amiss: "the flow is not steered"},
	'!': {Use: 0.4, Delay: 90 * ms, Sent: 400, Stall: 100 * ms},
	'*': {Use: 0.98, Sent: 400, Stall: 30 * ms},
	'^': {Use: 1, Delay: 16 * ms, Sent: 400, Stall: 20 * ms},
}

func spell(series string) (intervals []Interval) {
	for _, letter := range series {
		intervals = append(intervals, kinds[letter])
	}
	return intervals
}

// Each series ends where the judge must stop reading.
func TestJudge(t *testing.T) {
	for name, c := range map[string]struct {
		series string
		want   error
	}{
		"steady":                      {"........", nil},
		"at every bound":              {"========", nil},
		"settles at the last moment":  {"UDLa........", nil},
		"passes through a good state": {"U.D........", nil},
		"one unreported stall":        {"....6...", nil},
		"one late interval":           {".......d", nil},
		"settles too late":            {"UDLa6", ErrUnsettled},
		"uses 60% of the link":        {"66666", ErrUnsettled},
		"uses 80% of the link":        {"88888888", ErrUnderused},
		"sinks to 60%":                {"..666666", ErrUnsteady},
		"measures nothing":            {"?????", ErrUnsettled},
		"is never steered":            {"aaaaa", ErrUnsettled},
		"is good every other time":    {".d.d.d", ErrUnsettled},
		"has one good second":         {"dd..dddddd", ErrUnsteady},
		"misses in two ways":          {"...l..a.", ErrUnsteady},
		"loses packets twice":         {"..l....l", ErrUnsteady},
		"collapses once":              {".......U", ErrUnsteady},
		"fills the queue once":        {"..D.....", ErrUnsteady},
		"loses a burst once":          {".....L..", ErrUnsteady},

		"bridges an idle link by a queue":  {"iiiimddd", nil},
		"adds more than the idle is worth": {"..iimm..", ErrUnsteady},
		"adds more than the most":          {"..oooonn", ErrUnsteady},
		"keeps the queue too long":         {"ii....dd", ErrUnsteady},
		"adds a queue after its start":     {"6dddd", ErrUnsettled},

		"is shaken by long stalls":           {"...!Dd..!l!6D...", nil},
		"settles between long stalls":        {"UD!DDLa........", nil},
		"is good only around a long stall":   {"..*..d....d", ErrUnsteady},
		"does not recover from a long stall": {"....!DDD...", ErrUnsteady},
		"misses twice at short stalls":       {"...^..^.", ErrUnsteady},
		"is good on a machine never calm":    {strings.Repeat("*", maxLeftOut+RunLength), nil},
		"is bad on a machine never calm":     {strings.Repeat("!", maxLeftOut+5), ErrUnsettled},
	} {
		read := 0
		table, err := standard.Judge(func(yield func(Interval) bool) {
			for _, in := range spell(c.series + strings.Repeat(".", 2*RunLength)) {
				if read++; !yield(in) {
					return
				}
			}
		})
		if !errors.Is(err, c.want) || read != len(c.series) || strings.Count(table, "\n") != read {
			t.Errorf("%s: got %v after %d intervals, want %v after %d:\n%s", name, err, read, c.want, len(c.series), table)
		}
	}
}

func TestTooFewIntervalsFail(t *testing.T) {
	for n := range RunLength {
		if _, err := standard.Judge(slices.Values(spell(strings.Repeat(".", n)))); !errors.Is(err, ErrShort) {
			t.Errorf("%d intervals gave %v", n, err)
		}
	}
}

func TestAnOscillationFailsInEveryPhase(t *testing.T) {
	for _, bad := range []string{"6", "d", "l"} {
		for half := 1; half <= RunLength/2; half++ {
			wave := strings.Repeat(strings.Repeat(".", half)+strings.Repeat(bad, half), 20)
			for phase := range 2 * half {
				if table, err := standard.Judge(slices.Values(spell(wave[phase:]))); !errors.Is(err, ErrUnsteady) && !errors.Is(err, ErrUnsettled) {
					t.Errorf("got %v:\n%s", err, table)
				}
			}
		}
	}
}

func TestTheTableShowsWhereTheRunBeganAndWhatMissed(t *testing.T) {
	table, _ := standard.Judge(slices.Values(spell("a..d*")))
	const want = ` 0.0 s  settling  use 1.00  delay   0.0 ms  lost 0 of 400  the flow is not steered
 0.5 s  run       use 0.98  delay   2.0 ms  lost 0 of 400
 1.0 s  run       use 0.98  delay   2.0 ms  lost 0 of 400
 1.5 s  run       use 1.00  delay  16.0 ms  lost 0 of 400  a delay of 16ms is over 15ms
 2.0 s  left out  use 0.98  delay   0.0 ms  lost 0 of 400  (a stall of 30ms)
`
	if got := regexp.MustCompile(" +\n").ReplaceAllString(table, "\n"); got != want {
		t.Errorf("got:\n%s", got)
	}
}
