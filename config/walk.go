package config

import (
	"fmt"
	"reflect"
	"strings"

	"go.yaml.in/yaml/v3"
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

func resolve(n *yaml.Node) *yaml.Node {
	for n.Alias != nil {
		n = n.Alias
	}
	return n
}

func isEmpty(n *yaml.Node) bool {
	return n.Kind == yaml.ScalarNode && (n.ShortTag() == "!!null" || strings.TrimSpace(n.Value) == "")
}

// keyName returns a key as it is compared, and fit to be printed.
func keyName(written string) string {
	name := strings.ToLower(strings.TrimSpace(written))
	if quoted := quote(name); name == "" || quoted != `"`+name+`"` {
		return quoted
	}
	return name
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
	var merged []*yaml.Node
	seen := map[string]int{}
	for i := 0; i+1 < len(n.Content); i += 2 {
		key, content := resolve(n.Content[i]), resolve(n.Content[i+1])
		name := keyName(key.Value)
		here := at.child(name, n.Content[i].Line)
		field, known := fields[name]
		switch {
		case seen[name] > 0:
			w.fail(here, "the key is given twice, first on line %d; keep one", seen[name])
		case key.ShortTag() == "!!merge" && content.Kind == yaml.SequenceNode:
			merged = content.Content
		case key.ShortTag() == "!!merge":
			merged = []*yaml.Node{content}
		case !known:
			w.fail(here, "unknown key; %s", adviseKey(name, names, w.root))
		case isEmpty(content):
			w.fail(here, "the key has no value; give it one, or remove the key")
		default:
			settings[name] = w.field(content, field, here)
		}
		seen[name] = here.line
	}
	for _, source := range merged {
		for name, setting := range w.section(resolve(source), layout, at) {
			if _, own := settings[name]; !own {
				settings[name] = setting
			}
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
		if item = resolve(item); isEmpty(item) {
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
