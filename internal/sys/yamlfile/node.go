package yamlfile

import (
	"fmt"
	"strings"

	"go.yaml.in/yaml/v3"
)

// Resolve follows an alias.
func Resolve(n *yaml.Node) *yaml.Node {
	for n.Alias != nil {
		n = n.Alias
	}
	return n
}

// IsEmpty reports whether a value was left out.
func IsEmpty(n *yaml.Node) bool {
	return n.Kind == yaml.ScalarNode && (n.ShortTag() == "!!null" || strings.TrimSpace(n.Value) == "")
}

// Pair is a key of a mapping, with its value.
type Pair struct {
	Name  string // in lower case, and fit to be printed
	Line  int
	Value *yaml.Node // never an alias
	// Problem, if not empty, says why the pair cannot be used.
	Problem string
}

// Pairs returns a mapping's own keys, and then those others that "<<" merges in.
func Pairs(mapping *yaml.Node) []Pair {
	var pairs []Pair
	var merged []*yaml.Node
	lines := map[string]int{}
	for i := 0; i+1 < len(mapping.Content); i += 2 {
		key := Resolve(mapping.Content[i])
		p := Pair{Name: keyName(key.Value), Line: mapping.Content[i].Line, Value: Resolve(mapping.Content[i+1])}
		switch first, twice := lines[p.Name]; {
		case twice:
			p.Problem = fmt.Sprintf("the key is given twice, first on line %d; keep one", first)
			pairs = append(pairs, p)
		case key.ShortTag() != "!!merge":
			pairs = append(pairs, p)
		case p.Value.Kind == yaml.SequenceNode:
			merged = p.Value.Content
		default:
			merged = []*yaml.Node{p.Value}
		}
		lines[p.Name] = p.Line
	}
	for _, source := range merged {
		if Resolve(source).Kind != yaml.MappingNode {
			pairs = append(pairs, Pair{Name: "<<", Line: lines["<<"], Problem: `expected lines of "key: value" to merge, or an alias of such lines`})
			continue
		}
		for _, p := range Pairs(Resolve(source)) {
			if _, taken := lines[p.Name]; !taken || p.Problem != "" {
				pairs, lines[p.Name] = append(pairs, p), p.Line
			}
		}
	}
	return pairs
}

// keyName returns a key as it is compared, and fit to be printed.
func keyName(written string) string {
	name := strings.ToLower(strings.TrimSpace(written))
	if quoted := Quote(name); name == "" || quoted != `"`+name+`"` {
		return quoted
	}
	return name
}
