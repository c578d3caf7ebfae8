package config

import (
	"cmp"
	"math"
	"reflect"
	"slices"
	"strings"
)

// Override is a setting from outside the file, such as a flag.
type Override struct {
	Key    string // one of OverrideKeys
	Text   string
	Source string // names it in errors, as in "--rate"
}

// The keys that an Override sets in one entry of bottlenecks.
const (
	interfaceKey = "interface"
	rateKey      = "rate"
	downloadKey  = "download"
)

// OverrideKeys lists the keys of router.yaml that can be overridden: interface,
// rate and download, and each key of the top level that takes a single value.
func OverrideKeys() []string {
	names, fields := keysOf(reflect.TypeFor[routerFile]())
	names = slices.DeleteFunc(names, func(name string) bool { return fields[name].Type != valueType || name == "version" })
	return append(names, interfaceKey, rateKey, downloadKey)
}

// LoadRouterWith is LoadRouter with overrides, which are checked as the file's
// values are. An empty path stands for an empty file.
//
// The keys interface, rate and download change the file's one bottleneck. Where
// it has several, interface picks one. Where none fits, interface adds one whose
// rates are auto, with probe: auto for as long as one is. A rate that is "off" is left out.
func LoadRouterWith(path string, overrides ...Override) (Router, error) {
	var data []byte
	if path != "" {
		var err error
		if data, err = readFile(path); err != nil {
			return Router{}, err
		}
	}
	return parseRouter(path, data, overrides)
}

func (f *routerFile) override(r *report, overrides []Override) {
	_, fields := keysOf(reflect.TypeFor[routerFile]())
	ofEntry := map[string]value{}
	for _, o := range overrides {
		// It comes after every line, so a conflict with the file is laid to it.
		v := value{text: strings.TrimSpace(o.Text), source: o.Source, line: math.MaxInt}
		switch field, topLevel := fields[o.Key]; {
		case !slices.Contains(OverrideKeys(), o.Key):
			r.fail(v, "%s cannot be overridden; write it in the file", quote(o.Key))
		case v.text == "":
			r.fail(v, "it has no value; give it one, or leave it out")
		case topLevel:
			reflect.ValueOf(f).Elem().FieldByIndex(field.Index).Set(reflect.ValueOf(v))
		default:
			ofEntry[o.Key] = v
		}
	}
	if len(ofEntry) > 0 {
		f.overrideEntry(r, ofEntry[interfaceKey], ofEntry[rateKey], ofEntry[downloadKey])
	}
}

func (f *routerFile) overrideEntry(r *report, name, rate, download value) {
	i := slices.IndexFunc(f.Bottlenecks, func(e bottleneckEntry) bool { return name.given() && e.Interface.text == name.text })
	var probe value // of an entry that is added
	switch {
	case len(f.Bottlenecks) == 1:
		i = 0
	case !name.given():
		r.fail(cmp.Or(rate, download), "it is not clear which link this is for; name the interface too")
		return
	case i < 0:
		auto := name
		auto.text = "auto"
		probe = auto
		i, f.Bottlenecks = len(f.Bottlenecks), append(f.Bottlenecks, bottleneckEntry{
			direction: direction{At: name, Rate: auto}, Download: direction{At: name, Rate: auto},
		})
	}
	e := &f.Bottlenecks[i]
	e.Interface, e.Rate = cmp.Or(name, e.Interface), cmp.Or(rate, e.Rate)
	e.Download.At, e.Download.Rate = cmp.Or(e.Download.At, download), cmp.Or(download, e.Download.Rate)
	if strings.EqualFold(rate.text, "off") {
		e.Rate = value{}
	}
	if strings.EqualFold(download.text, "off") {
		e.Download = direction{}
	}
	if probe.given() && (e.isAuto() || e.Download.isAuto()) {
		e.Probe = []value{probe}
	}
}
