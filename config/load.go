package config

import (
	"bytes"
	"errors"
	"io"
	"maps"
	"reflect"
	"regexp"
	"strconv"
	"strings"

	"github.com/spf13/viper"
	"go.yaml.in/yaml/v3"
)

// Loading has three stages, each of which reports to the same report:
//
//  1. decodeText and parseYAML turn bytes into a YAML tree.
//  2. walker holds the tree against the layout of a file struct, and viper
//     fills that struct. Scalars stay text and keep their line, so that viper
//     has no number to wrap and no unit to assume.
//  3. The file struct's values are parsed into the exported types.

// value is a scalar of the file, and its place. The zero value is absent.
type value struct {
	text string
	key  string
	line int
}

func (v value) given() bool { return v.line > 0 }

// decode fills the struct that file points to, unless it reports a mistake.
func decode[File routerFile | hostFile](r *report, data []byte, file *File) {
	v := viper.NewWithOptions(viper.WithDecoderRegistry(strictYAML{r, reflect.TypeFor[File]()}))
	v.SetConfigType("yaml")
	err := v.ReadConfig(bytes.NewReader(data))
	if err == nil {
		err = v.UnmarshalExact(file)
	}
	if err != nil && !r.failed() {
		r.fail(value{}, "%v", err)
	}
}

// strictYAML takes the place of viper's YAML decoder, which lets unknown and
// empty keys pass and forgets line numbers.
type strictYAML struct {
	report *report
	layout reflect.Type
}

func (s strictYAML) Decoder(string) (viper.Decoder, error) { return s, nil }

func (s strictYAML) Decode(data []byte, settings map[string]any) error {
	if root := parseYAML(s.report, decodeText(s.report, data)); root != nil {
		w := walker{report: s.report, root: s.layout}
		maps.Copy(settings, w.section(root, s.layout, value{line: root.Line}))
	}
	return s.report.err()
}

// parseYAML returns the file's one document, or nil if it is empty or broken.
func parseYAML(r *report, text string) *yaml.Node {
	var root *yaml.Node
	for decoder := yaml.NewDecoder(strings.NewReader(text)); ; {
		var document yaml.Node
		switch err := decoder.Decode(&document); {
		case errors.Is(err, io.EOF):
			return root
		case err != nil:
			syntaxError(r, text, err)
			return nil
		case len(document.Content) == 0 || isEmpty(document.Content[0]):
		case root != nil:
			r.fail(value{line: document.Line}, `a second YAML document starts here; remove the "---" and keep one set of keys`)
			return nil
		default:
			root = document.Content[0]
			if budget := maxNodes; !fits(root, 0, &budget) {
				r.fail(value{line: root.Line}, "the file nests too deeply or expands to over %d values; write it out without aliases", maxNodes)
				return nil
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

func syntaxError(r *report, text string, err error) {
	message, line := err.Error(), 0
	if match := yamlError.FindStringSubmatch(message); match != nil {
		message = message[len(match[0]):]
		line, _ = strconv.Atoi(match[1]) // Zero if the parser names no line.
	}
	line = firstBrokenLine(text, line, message)
	r.fail(value{line: line}, `not valid YAML (%s); write "key: value" with a space after the colon, `+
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
