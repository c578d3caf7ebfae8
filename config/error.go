package config

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"

	"acns/internal/sys/yamlfile"
)

// Error is one mistake in a configuration file. The loaders report all the
// mistakes of a stage at once, joined with errors.Join.
type Error struct {
	File    string // or the Source of an Override
	Line    int    // from 1; zero when the mistake has no place
	Key     string // such as "bottlenecks[0].rate"; empty when it has none
	Message string // what is wrong, and what would be right
}

func (e *Error) Error() string {
	var b strings.Builder
	b.WriteString(e.File)
	if e.Line > 0 {
		b.WriteString(":" + strconv.Itoa(e.Line))
	}
	if e.Key != "" {
		b.WriteString(": " + e.Key)
	}
	return b.String() + ": " + e.Message
}

// maxErrors is how many mistakes are shown: a screenful.
const maxErrors = 20

// report collects the mistakes of one file.
type report struct {
	file    string
	errors  []*Error
	omitted int
}

func (r *report) fail(at value, format string, args ...any) {
	if len(r.errors) == maxErrors {
		r.omitted++
		return
	}
	e := &Error{File: r.file, Line: at.line, Key: at.key, Message: fmt.Sprintf(format, args...)}
	if at.source != "" {
		e.File, e.Line = at.source, 0
	}
	r.errors = append(r.errors, e)
}

func (r *report) failed() bool { return len(r.errors) > 0 }

// err returns the mistakes in the file's order, or nil.
func (r *report) err() error {
	slices.SortStableFunc(r.errors, func(a, b *Error) int { return cmp.Compare(a.Line, b.Line) })
	all := make([]error, 0, len(r.errors)+1)
	for _, e := range r.errors {
		all = append(all, e)
	}
	if r.omitted > 0 {
		all = append(all, &Error{File: r.file, Message: fmt.Sprintf("and %d more; mend the above first", r.omitted)})
	}
	return errors.Join(all...)
}

// quote shows a piece of the file in a message, cut to a readable length.
func quote(s string) string { return yamlfile.Quote(s) }

// oneOf lists choices as "a, b or c".
func oneOf(names []string) string {
	last := len(names) - 1
	if last == 0 {
		return names[0]
	}
	return strings.Join(names[:last], ", ") + " or " + names[last]
}
