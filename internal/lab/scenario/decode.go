package scenario

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"go.yaml.in/yaml/v3"

	"acns/config"
	"acns/internal/sys/yamlfile"
	"acns/marker"
)

// maxEntries bounds a list, since aliases let a small file multiply them. The flows
// and the streams may be maxTraffic, which holds the simulator's largest household.
const maxEntries, maxTraffic = 256, 512

// value is a piece of the file, with the key that leads to it.
type value struct {
	node *yaml.Node
	key  string
	dir  string // where its relative paths start
}

func (v value) isScalar() bool { return v.node.Kind == yaml.ScalarNode }

func (v value) child(n *yaml.Node, key string) value {
	return value{yamlfile.Resolve(n), strings.TrimPrefix(v.key+key, "."), v.dir}
}

// fail returns an error at the value. Parse adds the file's name.
func (v value) fail(format string, args ...any) error {
	return &config.Error{Line: v.node.Line, Key: v.key, Message: fmt.Sprintf(format, args...)}
}

// decoder stores a value where it belongs.
type decoder func(value) error

// fields are the keys that a mapping may have.
type fields map[string]decoder

func (f fields) decode(v value) error {
	if v.node.Kind != yaml.MappingNode {
		return v.fail("expected keys with values, such as %s", f.names()[0])
	}
	for _, pair := range yamlfile.Pairs(v.node) {
		key := v.child(&yaml.Node{Line: pair.Line}, "."+pair.Name)
		decode, known := f[pair.Name]
		switch {
		case pair.Problem != "":
			return key.fail("%s", pair.Problem)
		case !known:
			return key.fail("unknown key; %s", suggest(pair.Name, f.names()))
		}
		if err := decode(v.child(pair.Value, "."+pair.Name)); err != nil {
			return err
		}
	}
	return nil
}

func (f fields) names() []string { return slices.Sorted(maps.Keys(f)) }

func suggest(word string, choices []string) string {
	if nearest, ok := yamlfile.Nearest(strings.ToLower(word), choices); ok {
		return "did you mean " + nearest + "?"
	}
	return "choose from " + strings.Join(choices, ", ")
}

// keep remembers a value for later.
func keep(to *value) decoder {
	return func(v value) error {
		*to = v
		return nil
	}
}

// list replaces a slice. A single entry needs no brackets.
func list[T any](to *[]T, entry func(*T) decoder) decoder { return listUpTo(maxEntries, to, entry) }

func listUpTo[T any](most int, to *[]T, entry func(*T) decoder) decoder {
	return func(v value) error {
		nodes := v.node.Content
		if v.node.Kind != yaml.SequenceNode {
			nodes = []*yaml.Node{v.node}
		}
		if len(nodes) > most {
			return v.fail("the list has %d entries; at most %d are allowed", len(nodes), most)
		}
		*to = make([]T, len(nodes))
		for i, n := range nodes {
			if err := entry(&(*to)[i])(v.child(n, "["+strconv.Itoa(i)+"]")); err != nil {
				return err
			}
		}
		return nil
	}
}

func scalar[T any](to *T, parse func(string) (T, error)) decoder {
	return func(v value) error {
		if v.node.Kind != yaml.ScalarNode || v.node.ShortTag() == "!!null" {
			return v.fail("expected a single value")
		}
		parsed, err := parse(v.node.Value)
		if err != nil {
			return v.fail("%v", err)
		}
		*to = parsed
		return nil
	}
}

func optional[T any](to **T, decode func(*T) decoder) decoder {
	return func(v value) error {
		*to = new(T)
		return decode(*to)(v)
	}
}

func text(to *string) decoder {
	return scalar(to, func(s string) (string, error) { return strings.TrimSpace(s), nil })
}

// label reads a name, which must be safe in a file's name.
func label(to *string) decoder {
	return scalar(to, func(s string) (string, error) {
		const allowed = "abcdefghijklmnopqrstuvwxyz0123456789-_.+"
		if s == "" || len(s) > 64 || s[0] == '.' || strings.Trim(strings.ToLower(s), allowed) != "" {
			return "", fmt.Errorf("%q is not a name; use up to 64 letters, digits and hyphens", s)
		}
		return s, nil
	})
}

func oneOf[T ~string](to *T, choices ...T) decoder {
	return scalar(to, func(s string) (T, error) {
		if choice := T(strings.ToLower(s)); slices.Contains(choices, choice) {
			return choice, nil
		}
		names := make([]string, len(choices))
		for i, c := range choices {
			names[i] = string(c)
		}
		return "", fmt.Errorf("%q is unknown; %s", s, suggest(s, names))
	})
}

// either reads one of two words as false or true.
func either(to *bool, no, yes string) decoder {
	return func(v value) error {
		var word string
		err := oneOf(&word, no, yes)(v)
		*to = word == yes
		return err
	}
}

func boolean(to *bool) decoder { return scalar(to, yamlfile.Bool) }

// negated stores the opposite of what the file says.
func negated(to *bool) decoder {
	return scalar(to, func(s string) (bool, error) {
		said, err := yamlfile.Bool(s)
		return !said, err
	})
}

// bounded reads a quantity that must lie in a range, which is given in words too.
func bounded[T, P ~int | ~int64 | ~uint32 | ~uint64 | ~float64](to *T, parse func(string) (P, error), least, most P, words string) decoder {
	return scalar(to, func(s string) (T, error) {
		n, err := parse(s)
		if err == nil && (n < least || n > most) {
			err = fmt.Errorf("%s is out of range; write %s", s, words)
		}
		return T(n), err
	})
}

func rate(to *marker.Rate) decoder {
	return bounded(to, config.ParseRate, 1000, 12_500_000_000, "8kbit to 100gbit")
}

func bufferSize(to *uint32) decoder {
	return bounded(to, config.ParseSize, 3028, 1<<30, "3028B (two frames) to 1GiB")
}

func duration(to *time.Duration) decoder {
	return bounded(to, config.ParseDuration, 0, time.Hour, "at most 1h")
}

func roundTrip(to *time.Duration) decoder {
	return bounded(to, config.ParseDuration, 0, 2*time.Second, "at most 2s")
}

func parseNumber(s string) (float64, error) {
	n, err := strconv.ParseFloat(strings.TrimSpace(s), 64)
	if err != nil || strings.ContainsAny(s, "nN") { // NaN and Inf
		return 0, fmt.Errorf("%q is not a number", s)
	}
	return n, nil
}

func number(to *float64) decoder { return scalar(to, parseNumber) }

func parseCount(s string) (int, error) {
	n, err := strconv.Atoi(s)
	if err != nil {
		return 0, fmt.Errorf("%q is not a whole number", s)
	}
	return n, nil
}

func parsePercent(s string) (float64, error) {
	digits, ok := strings.CutSuffix(s, "%")
	if !ok {
		return 0, errors.New("write a percentage, such as 1%")
	}
	n, err := parseNumber(digits)
	return n / 100, err
}

// settings reads keys for a daemon, over those that are there already.
func settings(to *Settings) decoder {
	return func(v value) error {
		var keys map[string]any // the daemon's own loader checks them
		if v.node.Kind != yaml.MappingNode {
			return v.fail("expected keys of the daemon's config")
		}
		if err := errors.Join(yaml.Unmarshal([]byte(*to), &keys), v.node.Decode(&keys)); err != nil {
			return v.fail("%v", err)
		}
		if len(keys) == 0 {
			return nil
		}
		out, err := yaml.Marshal(keys)
		if err != nil {
			return v.fail("%v", err)
		}
		*to = Settings(out)
		return nil
	}
}
