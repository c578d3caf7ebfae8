package config

import (
	"bytes"
	"fmt"
	"maps"
	"reflect"

	"github.com/spf13/viper"

	"acns/internal/sys/yamlfile"
)

// Loading has three stages, each of which reports to the same report:
//
//  1. yamlfile turns bytes into a YAML tree.
//  2. walker holds the tree against the layout of a file struct, and viper
//     fills that struct. Scalars stay text and keep their line, so that viper
//     has no number to wrap and no unit to assume.
//  3. The file struct's values are parsed into the exported types.

// value is a scalar of the file, and its place. The zero value is absent.
type value struct {
	text   string
	key    string
	line   int
	source string // of an Override
}

func (v value) given() bool { return v.line > 0 }

func readFile(path string) ([]byte, error) {
	data, err := yamlfile.Read(path)
	if err != nil {
		return nil, fmt.Errorf("read the configuration: %w", err)
	}
	return data, nil
}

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
	root, wrong := yamlfile.Parse(data)
	if wrong != nil {
		s.report.fail(value{key: wrong.Key, line: wrong.Line}, "%s", wrong.Message)
	} else if root != nil {
		w := walker{report: s.report, root: s.layout}
		maps.Copy(settings, w.section(root, s.layout, value{line: root.Line}))
	}
	return s.report.err()
}
