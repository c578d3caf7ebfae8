// Package yamlfile reads the YAML that people write: the daemons' configs and
// the lab's scenarios. It takes any common encoding, bounds what aliases expand
// to, keeps line numbers, and says how to mend what it cannot read. What the
// keys mean is up to the caller.
package yamlfile

import (
	"errors"
	"fmt"
	"io"
	"regexp"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v3"
)

// Mistake is what keeps a file from being read.
type Mistake struct {
	Line    int    // from 1; zero when it has no place
	Key     string // empty when it has none
	Message string // what is wrong, and what would be right
}

func mistake(line int, format string, args ...any) *Mistake {
	return &Mistake{Line: line, Message: fmt.Sprintf(format, args...)}
}

// Parse returns a file's one document, or nil if the file is empty.
func Parse(data []byte) (*yaml.Node, *Mistake) {
	text, wrong := decodeText(data)
	if wrong != nil {
		return nil, wrong
	}
	var root *yaml.Node
	for decoder := yaml.NewDecoder(strings.NewReader(text)); ; {
		var document yaml.Node
		switch err := decoder.Decode(&document); {
		case errors.Is(err, io.EOF):
			return root, nil
		case err != nil:
			return nil, syntaxError(text, err)
		case len(document.Content) == 0 || IsEmpty(document.Content[0]):
		case root != nil:
			return nil, mistake(document.Line, `a second YAML document starts here; remove the "---" and keep one set of keys`)
		default:
			root = document.Content[0]
			if budget := maxNodes; !fits(root, 0, &budget) {
				return nil, mistake(root.Line, "the file nests too deeply or expands to over %d values; write it out without aliases", maxNodes)
			}
		}
	}
}

// Limits of the tree once its aliases are followed.
const (
	maxNodes = 100_000
	maxDepth = 32
)

// fits reports whether the tree is within the limits. It stops as soon as it
// is not, so a cycle or an exponential expansion costs no more than maxNodes.
func fits(n *yaml.Node, depth int, budget *int) bool {
	const bytesPerNode = 64 // A long scalar counts as several, as does one that lists several.
	if *budget -= 1 + len(n.Value)/bytesPerNode + strings.Count(n.Value, ","); *budget < 0 || depth > maxDepth {
		return false
	}
	if n.Alias != nil {
		return fits(n.Alias, depth+1, budget)
	}
	for _, child := range n.Content {
		if !fits(child, depth+1, budget) {
			return false
		}
	}
	return true
}

var yamlError = regexp.MustCompile(`^yaml: (?:line (\d+): )?`)

func syntaxError(text string, err error) *Mistake {
	message, line := err.Error(), 0
	if match := yamlError.FindStringSubmatch(message); match != nil {
		message = message[len(match[0]):]
		line, _ = strconv.Atoi(match[1]) // Zero if the parser names no line.
	}
	line = firstBrokenLine(text, line, message)
	return mistake(line, `not valid YAML (%s); write "key: value" with a space after the colon, `+
		"indent the keys of one block alike, and close every quote and bracket", message)
}

// firstBrokenLine finds the line at which the parser first gives message. The
// parser's own number is often that of the enclosing block, or missing.
func firstBrokenLine(text string, from int, message string) int {
	const longest = 64 << 10 // Beyond this the search takes noticeable time.
	lines := strings.SplitAfter(text, "\n")
	from = min(max(from, 1), len(lines))
	if len(text) > longest {
		return from
	}
	low, high := from, len(lines)
	for low < high {
		middle := (low + high) / 2
		var document yaml.Node
		if err := yaml.Unmarshal([]byte(strings.Join(lines[:middle], "")), &document); err != nil && strings.HasSuffix(err.Error(), message) {
			high = middle
		} else {
			low = middle + 1
		}
	}
	return low
}
