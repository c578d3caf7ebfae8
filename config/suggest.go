package config

import (
	"fmt"
	"reflect"
	"slices"
	"strings"

	"acns/internal/sys/yamlfile"
)

// synonyms maps the words of other tools, and the papers' symbols, to ours.
var synonyms = map[string]string{
	"bandwidth": "rate", "speed": "rate", "upload": "rate", "ingress": "download",
	"dev": "interface", "device": "interface", "iface": "interface", "name": "interface",
	"mpu": "min_frame", "tcmpu": "min_frame", "linklayer": "link", "framing": "cells", "atm": "cells", "ptm": "cells",
	"limit": "buffer", "socket": "control", "priorities": "rules", "algorithm": "variant",
	"th_a1": "freeze_from", "th_a2": "fallback_from", "th_l1": "fallback_from", "th_l2": "decrease_from",
}

// nearest returns the name that word most likely stands for, if any is close.
func nearest(word string, names []string) (string, bool) {
	if slices.Contains(names, synonyms[word]) {
		return synonyms[word], true
	}
	return yamlfile.Nearest(word, names)
}

// allKeys returns the dotted path of every key of a file struct.
func allKeys(layout reflect.Type) []string {
	var paths []string
	names, fields := keysOf(layout)
	for _, name := range names {
		paths = append(paths, name)
		inner := fields[name].Type
		if inner.Kind() == reflect.Slice {
			inner = inner.Elem()
		}
		for _, path := range allKeys(inner) {
			paths = append(paths, name+"."+path)
		}
	}
	return paths
}

// adviseKey says what to do about an unknown key of a section that has names.
func adviseKey(key string, names []string, root reflect.Type) string {
	paths := allKeys(root)
	if slices.Contains(paths, key) {
		if section, _, dotted := strings.Cut(key, "."); dotted {
			return fmt.Sprintf("write the part after the dot on a line of its own, indented under %q", section)
		}
		return "it belongs at the top level, so remove its indentation"
	}
	for _, path := range paths {
		if section, found := strings.CutSuffix(path, "."+key); found {
			return fmt.Sprintf("it belongs under %q, so indent it there", section)
		}
	}
	for daemon, other := range map[string]reflect.Type{"acnsd": reflect.TypeFor[routerFile](), "acns-agent": reflect.TypeFor[hostFile]()} {
		otherNames, _ := keysOf(other)
		if rootNames, _ := keysOf(root); slices.Equal(names, rootNames) && slices.Contains(otherNames, key) {
			return fmt.Sprintf("it belongs in the file of %s", daemon)
		}
	}
	if name, ok := nearest(key, names); ok {
		return fmt.Sprintf("did you mean %q?", name)
	}
	return "the keys here are " + strings.Join(names, ", ")
}
