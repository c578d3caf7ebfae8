package config

import (
	"fmt"
	"maps"
	"net"
	"net/netip"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"
	"unicode"

	"acns/internal/sys/yamlfile"
)

// parser turns a scalar's text into a T, or says what would be right.
type parser[T any] func(text string) (T, error)

// set parses v into *field. An absent or mistaken value leaves the default.
func set[T any](r *report, field *T, v value, parse parser[T]) {
	if !v.given() {
		return
	}
	parsed, err := parse(v.text)
	if err != nil {
		r.fail(v, "%v", err)
		return
	}
	*field = parsed
}

// each parses a list.
func each[T any](r *report, values []value, parse parser[T]) []T {
	var all []T
	for _, v := range values {
		var item T
		set(r, &item, v, parse)
		all = append(all, item)
	}
	return all
}

// later returns whichever of two conflicting values comes last in the file.
func later(a, b value) value {
	if a.line > b.line {
		return a
	}
	return b
}

// orAuto lets "auto" stand for the zero value.
func orAuto[T any](parse parser[T]) parser[T] {
	return func(text string) (T, error) {
		if strings.EqualFold(text, "auto") {
			var zero T
			return zero, nil
		}
		return parse(text)
	}
}

func integer[T ~int | ~int8 | ~uint16](low, high T) parser[T] {
	return func(text string) (T, error) {
		n, err := parseInteger(text)
		if err != nil || n < int64(low) || n > int64(high) {
			return 0, fmt.Errorf("%s will not do; write a whole number from %d to %d", quote(text), low, high)
		}
		return T(n), nil
	}
}

func number(low, high float64) parser[float64] {
	return func(text string) (float64, error) {
		if strings.Contains(text, ",") {
			return 0, commaError(text)
		}
		if f, err := strconv.ParseFloat(text, 64); err == nil && f >= low && f <= high { // NaN fails both.
			return f, nil
		}
		return 0, fmt.Errorf("%s will not do; write a number from %g to %g", quote(text), low, high)
	}
}

func duration(low, high time.Duration) parser[time.Duration] {
	return func(text string) (time.Duration, error) {
		d, err := ParseDuration(text)
		if err == nil && (d < low || d > high) {
			return 0, fmt.Errorf("%s is out of range; write a time from %v to %v", quote(text), low, high)
		}
		return d, err
	}
}

func boolean(text string) (bool, error) { return yamlfile.Bool(text) }

func choice[T any](choices map[string]T) parser[T] {
	return func(text string) (T, error) {
		word := strings.ToLower(text)
		chosen, ok := choices[word]
		if ok {
			return chosen, nil
		}
		names := slices.Sorted(maps.Keys(choices))
		if name, near := nearest(word, names); near {
			return chosen, fmt.Errorf("%s is not one of %s; did you mean %q?", quote(text), oneOf(names), name)
		}
		return chosen, fmt.Errorf("%s is unknown; write %s", quote(text), oneOf(names))
	}
}

// interfaceName applies the kernel's rules for a name. Its case is kept.
func interfaceName(text string) (string, error) {
	const longest = 15 // IFNAMSIZ, less the terminator
	forbidden := func(c rune) bool {
		return strings.ContainsRune("/:*\"“”‘’", c) || unicode.IsSpace(c) || !unicode.IsPrint(c)
	}
	if text == "" || text == "." || text == ".." || len(text) > longest || strings.ContainsFunc(text, forbidden) {
		return "", fmt.Errorf(`%s cannot name an interface; write one name as "ip link" lists it, of at most %d characters`, quote(text), longest)
	}
	if name, _, found := strings.Cut(text, "@"); found {
		return "", fmt.Errorf(`%s includes the parent that "ip link" shows after the @; write %s`, quote(text), quote(name))
	}
	return text, nil
}

// socketPath reads a path, which if relative starts at the directory of file.
func socketPath(file string) parser[string] {
	return func(text string) (string, error) {
		const longest = 106 // sun_path, less the terminator and the suffix of a socket that is not ready yet
		if _, err := boolean(text); err == nil || strings.HasSuffix(text, "/") || strings.HasPrefix(text, "~") ||
			strings.HasPrefix(text, "@") || strings.ContainsFunc(text, unicode.IsControl) {
			return "", fmt.Errorf("%s is not the path of a socket; write one such as /run/acns/control.sock", quote(text))
		}
		if !filepath.IsAbs(text) {
			text = filepath.Join(filepath.Dir(file), text)
		}
		path, err := filepath.Abs(text)
		if err != nil {
			return "", fmt.Errorf("%w; write an absolute path", err)
		}
		if len(path) > longest {
			return "", fmt.Errorf("the path has %d bytes, and a socket's may have %d; choose a shorter one", len(path), longest)
		}
		return path, nil
	}
}

var hostName = regexp.MustCompile(`^(?i:[a-z][-.a-z0-9]*)?$`)

func listenAddress(text string) (string, error) {
	if on, err := boolean(text); err == nil && !on {
		return "", nil
	}
	if host, port, err := net.SplitHostPort(text); err == nil {
		_, badAddress := netip.ParseAddr(host)
		if n, err := strconv.ParseUint(port, 10, 16); err == nil && n > 0 && (badAddress == nil || hostName.MatchString(host)) {
			return text, nil
		}
	}
	return "", fmt.Errorf(`%s is not an address and port; write 127.0.0.1:9464 for this machine only, ":9464" for every network, or off`, quote(text))
}

// formatVersion is the version of the files' format.
const formatVersion = 1

// common holds the keys of both files.
type common struct {
	At      value `mapstructure:"@"`
	Version value `mapstructure:"version"`
	Control value `mapstructure:"control"`
	Metrics value `mapstructure:"metrics"`
}

func (c common) read(r *report, control, metrics *string) {
	if n, err := parseInteger(c.Version.text); c.Version.given() && (err != nil || n != formatVersion) {
		r.fail(c.Version, "this release reads format %d, not %s; write %[1]d, or install a release that reads it", formatVersion, quote(c.Version.text))
	}
	set(r, control, c.Control, socketPath(r.file))
	set(r, metrics, c.Metrics, listenAddress)
}
