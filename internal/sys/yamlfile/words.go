package yamlfile

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/agnivade/levenshtein"
)

// Quote shows a piece of a file in a message, cut to a readable length.
func Quote(s string) string {
	const longest = 60
	if runes := []rune(s); len(runes) > longest {
		s = string(runes[:longest]) + "..."
	}
	return strconv.Quote(s)
}

// Nearest returns the name of which word is most likely a misspelling, if any is
// close.
func Nearest(word string, names []string) (string, bool) {
	const longest = 64 // Nothing longer is a misspelling, and distances cost its square.
	if len(word) > longest {
		return "", false
	}
	bare := strings.NewReplacer("_", "", "-", "", " ", "")
	best, least := "", max(2, len(word)/3)+1
	for _, name := range names {
		d := levenshtein.ComputeDistance(bare.Replace(word), bare.Replace(name))
		// Slips are rarer in the first letter.
		closer := d < least || d == least && best != "" && word != "" && best[0] != word[0] && name[0] == word[0]
		if closer && d < len(bare.Replace(name)) {
			best, least = name, d
		}
	}
	return best, best != ""
}

// Bool reads the ways in which people write true and false.
func Bool(text string) (bool, error) {
	switch strings.ToLower(text) {
	case "true", "yes", "on", "1":
		return true, nil
	case "false", "no", "off", "0":
		return false, nil
	}
	return false, fmt.Errorf("%s will not do; write true or false", Quote(text))
}
