package config

import (
	"fmt"
	"reflect"
	"strings"

	"go.yaml.in/yaml/v3"

	"acns/internal/sys/yamlfile"
)

// A file struct's fields are values, lists of values, sections (structs) and
// lists of sections, named by their mapstructure tags. Two tags are special.
const (
	placeKey = "@"     // the field receives the section's own place
	shortTag = "short" // a lone scalar for the section stands for this key of it
)

var valueType = reflect.TypeFor[value]()

// walker holds a YAML tree against a file struct, and builds viper's settings.
type walker struct {
	*report
	root reflect.Type
}

// keysOf returns the keys of a section, and their fields.
func keysOf(section reflect.Type) ([]string, map[string]reflect.StructField) {
	var names []string
	fields := map[string]reflect.StructField{}
	for _, field := range reflect.VisibleFields(section) {
		if name := field.Tag.Get("mapstructure"); !field.Anonymous && name != "" && name != placeKey {
			names = append(names, name)
			fields[name] = field
		}
	}
	return names, fields
}

// child returns the place of a key inside the section at v.
func (v value) child(name string, line int) value {
	if v.key != "" {
		name = v.key + "." + name
	}
	return value{key: name, line: line}
}

func (w walker) section(n *yaml.Node, layout reflect.Type, at value) map[string]any {
	names, fields := keysOf(layout)
	settings := map[string]any{placeKey: at}
	if n.Kind != yaml.MappingNode {
		w.fail(at, `expected lines of "key: value", with a space after the colon; the keys here are %s`, strings.Join(names, ", "))
		return settings
	}
	for _, pair := range yamlfile.Pairs(n) {
		here := at.child(pair.Name, pair.Line)
		switch field, known := fields[pair.Name]; {
		case pair.Problem != "":
			w.fail(here, "%s", pair.Problem)
		case !known:
			w.fail(here, "unknown key; %s", adviseKey(pair.Name, names, w.root))
		case yamlfile.IsEmpty(pair.Value):
			w.fail(here, "the key has no value; give it one, or remove the key")
		default:
			settings[pair.Name] = w.field(pair.Value, field, here)
		}
	}
	return settings
}

func (w walker) field(n *yaml.Node, field reflect.StructField, at value) any {
	if short := field.Tag.Get(shortTag); short != "" && n.Kind == yaml.ScalarNode {
		return map[string]any{placeKey: at, short: w.scalar(n, at)}
	}
	if field.Type.Kind() == reflect.Slice {
		return w.list(n, field.Type.Elem(), at)
	}
	return w.item(n, field.Type, at)
}

func (w walker) item(n *yaml.Node, layout reflect.Type, at value) any {
	if layout == valueType {
		return w.scalar(n, at)
	}
	return w.section(n, layout, at)
}

// list reads a sequence. A lone item needs no brackets, and scalars may be
// joined by commas.
func (w walker) list(n *yaml.Node, layout reflect.Type, at value) []any {
	var items []any
	switch {
	case n.Kind == yaml.ScalarNode && layout == valueType:
		for text := range strings.SplitSeq(n.Value, ",") {
			items = append(items, value{text: strings.TrimSpace(text), key: at.key, line: at.line})
		}
		return items
	case n.Kind != yaml.SequenceNode:
		return []any{w.item(n, layout, at)}
	case len(n.Content) == 0 && layout == valueType:
		w.fail(at, "the list is empty, which could mean all or none; fill it, or remove the key")
	}
	for i, item := range n.Content {
		here := value{key: fmt.Sprintf("%s[%d]", at.key, i), line: item.Line}
		if item = yamlfile.Resolve(item); yamlfile.IsEmpty(item) {
			w.fail(here, "the entry is empty; fill it, or remove it")
			continue
		}
		items = append(items, w.item(item, layout, here))
	}
	return items
}

func (w walker) scalar(n *yaml.Node, at value) value {
	if n.Kind != yaml.ScalarNode {
		w.fail(at, "expected one value after the colon, not a list or further keys; check the indentation below it")
	}
	at.text = strings.TrimSpace(n.Value)
	return at
}
