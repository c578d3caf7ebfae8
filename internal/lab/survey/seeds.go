package survey

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
)

// mostSeeds take days to simulate, and their verdicts half a gigabyte.
const mostSeeds = 1_000_000

// IsSeeds reports whether a word is meant as seeds, and not as a scenario's name.
func IsSeeds(word string) bool { return strings.Trim(word, "0123456789-,. ") == "" }

// ParseSeeds reads seeds and ranges, such as 17, 1-2000 or 3,5,10-20. It returns each
// seed once, in order.
func ParseSeeds(words []string) ([]uint64, error) {
	var seeds []uint64
	for word := range strings.FieldsFuncSeq(strings.Join(words, ","), func(r rune) bool { return r == ',' || r == ' ' }) {
		from, to, isRange := strings.Cut(word, "-")
		if !isRange {
			to = from
		}
		first, badFirst := strconv.ParseUint(from, 10, 64)
		last, badLast := strconv.ParseUint(to, 10, 64)
		switch {
		case badFirst != nil || badLast != nil:
			return nil, fmt.Errorf("%q is neither a seed nor a range; write one such as 17 or 1-2000", word)
		case last < first:
			return nil, fmt.Errorf("the range %s runs backwards; write %d-%d", word, last, first)
		case last-first >= uint64(mostSeeds-len(seeds)):
			return nil, fmt.Errorf("with %s there are over %d seeds; take them in parts", word, mostSeeds)
		}
		for i := range last - first + 1 {
			seeds = append(seeds, first+i)
		}
	}
	if len(seeds) == 0 {
		return nil, fmt.Errorf("%q has no seed; write one such as 17 or 1-2000", strings.Join(words, " "))
	}
	slices.Sort(seeds)
	return slices.Compact(seeds), nil
}
