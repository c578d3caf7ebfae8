package sqm

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"
)

// queue is SQM's settings for one interface, by their names in UCI.
type queue struct {
	name     string // of its section
	at       string // the file and line where it starts
	settings map[string]setting
}

// setting is one option, as it was written.
type setting struct {
	key, value string
	at         string
	order      int
}

func (s setting) String() string { return strings.TrimSpace(s.key + " " + s.value) }

// uciNames maps the variables of an .iface.conf to UCI's options, in lower case.
var uciNames = map[string]string{
	"iface": "interface", "uplink": "upload", "downlink": "download",
	"llam": "linklayer_adaptation_mechanism", "stab_mpu": "tcmpu", "stab_mtu": "tcmtu", "stab_tsize": "tctsize",
	"iecn": "ingress_ecn", "eecn": "egress_ecn",
	"zero_dscp_ingress": "squash_dscp", "zero_dscp": "squash_dscp",
	"ignore_dscp_ingress": "squash_ingress", "ignore_dscp": "squash_ingress",
	"sqm_debug": "debug_logging", "sqm_verbosity_max": "verbosity",
}

func (q *queue) set(key, value, at string) {
	name := strings.ToLower(key)
	q.settings[cmp.Or(uciNames[name], name)] = setting{key, strings.Join(strings.Fields(value), " "), at, len(q.settings)}
}

var (
	ifaceFile  = regexp.MustCompile(`(?i)^(.+)\.iface\.conf$`)
	assignment = regexp.MustCompile(`(?s)^(\w+)=(.*)`)
	// shown is a line of "uci show sqm".
	shown = regexp.MustCompile(`(?s)^sqm\.([^.=]+)(?:\.(\w+))?=(.*)`)
)

// readQueues reads a file of either kind.
func readQueues(path string) ([]*queue, error) {
	statements, err := readStatements(path)
	if err != nil {
		return nil, err
	}
	if slices.ContainsFunc(statements, func(s statement) bool { return s.words[0] == "config" || shown.MatchString(s.words[0]) }) {
		return readUCI(path, statements)
	}
	q := &queue{at: path, settings: map[string]setting{}}
	q.set("ENABLED", "1", path)
	if m := ifaceFile.FindStringSubmatch(filepath.Base(path)); m != nil {
		q.set("IFACE", m[1], path)
		// As in SQM, the defaults beside the file come first.
		defaultsPath := filepath.Join(filepath.Dir(path), "default.conf")
		defaults, err := readStatements(defaultsPath)
		if err == nil {
			err = q.assign(defaultsPath, defaults)
		}
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return nil, err
		}
	} else if len(statements) == 0 {
		return nil, fmt.Errorf("%s has no settings; name /etc/config/sqm or a file NAME.iface.conf", path)
	}
	return []*queue{q}, q.assign(path, statements)
}

func readStatements(path string) ([]statement, error) {
	const largest = 1 << 20
	file, err := os.Open(path)
	if err != nil {
		return nil, fmt.Errorf("read SQM's settings: %w", err)
	}
	defer file.Close()
	text, err := io.ReadAll(io.LimitReader(transform.NewReader(file, unicode.BOMOverride(transform.Nop)), largest+1))
	switch {
	case err != nil:
		return nil, fmt.Errorf("read SQM's settings: %w", err)
	case len(text) > largest || slices.Contains(text, 0):
		return nil, fmt.Errorf("%s is not a small file of text; name SQM's settings, saved as UTF-8", path)
	}
	return split(path, string(text))
}

// assign reads shell variables. It runs nothing, and expands only those that
// the files themselves have set.
func (q *queue) assign(path string, statements []statement) error {
	for _, s := range statements {
		at := fmt.Sprintf("%s:%d", path, s.line)
		for i, word := range s.words {
			if i == 0 && word == "export" {
				continue
			}
			m := assignment.FindStringSubmatch(word)
			if m == nil {
				return fmt.Errorf(`%s: cannot read %.40q; write NAME=VALUE, with quotes around a value that has spaces, or UCI's "config queue"`, at, word)
			}
			q.set(m[1], os.Expand(m[2], func(name string) string {
				for _, earlier := range q.settings {
					if earlier.key == name {
						return earlier.value
					}
				}
				return "$" + name
			}), at)
		}
	}
	return nil
}

func readUCI(path string, statements []statement) ([]*queue, error) {
	var queues []*queue
	var q *queue
	// A section that is named again is continued.
	open := func(name, at string) {
		if i := slices.IndexFunc(queues, func(q *queue) bool { return name != "" && q.name == name }); i >= 0 {
			q = queues[i]
			return
		}
		q = &queue{name: name, at: at, settings: map[string]setting{}}
		queues = append(queues, q)
	}
	for _, s := range statements {
		at, verb, args := fmt.Sprintf("%s:%d", path, s.line), s.words[0], s.words[1:]
		switch m := shown.FindStringSubmatch(strings.Join(s.words, " ")); {
		case m != nil:
			if open(m[1], at); m[2] != "" {
				q.set(m[2], m[3], at)
			}
		case verb == "package":
		case verb == "config" && len(args) > 0 && args[0] == "queue":
			open(strings.Join(args[1:], " "), at)
		case verb == "config":
			return nil, fmt.Errorf(`%s: SQM's sections begin with "config queue"; is this the right file?`, at)
		case verb != "option" && verb != "list" || len(args) == 0 || q == nil:
			return nil, fmt.Errorf(`%s: cannot read %.40q; write "option NAME 'VALUE'" below "config queue"`, at, strings.Join(s.words, " "))
		case strings.Contains(strings.Join(args, ""), "option "):
			return nil, fmt.Errorf("%s: a quote is left open; close it", at)
		case verb == "list":
			q.set(args[0], q.settings[strings.ToLower(args[0])].value+" "+strings.Join(args[1:], " "), at)
		default:
			q.set(args[0], strings.Join(args[1:], " "), at)
		}
	}
	return queues, nil
}
