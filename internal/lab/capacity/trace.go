package capacity

import (
	"bufio"
	"bytes"
	"compress/gzip"
	"errors"
	"fmt"
	"io"
	"os"
	"strconv"
	"strings"
	"time"

	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/transform"

	"acns/marker"
)

const (
	// traceFrame is what one line of a trace lets through: a packet of 1,500
	// bytes, with the Ethernet header that the lab's rates count.
	traceFrame = 1514
	// maxTraceLength and maxTraceBytes bound memory and time, whatever a
	// compressed file expands to. The second holds an hour at 300 Mbit/s.
	maxTraceLength = 2 * time.Hour
	maxTraceBytes  = 1 << 30
)

// Trace is a recording of a link: how many full packets could cross it in each
// millisecond.
type Trace struct{ Packets []uint32 }

// LoadTrace reads a file in Mahimahi's format, plain or compressed by gzip.
func LoadTrace(path string) (*Trace, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	t, err := ReadTrace(file)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", path, err)
	}
	return t, nil
}

// ReadTrace reads Mahimahi's format: each line is a time in milliseconds at
// which one packet may cross, and the last is when the trace starts over.
func ReadTrace(r io.Reader) (*Trace, error) {
	text, err := uncompressed(r)
	if err != nil {
		return nil, err
	}
	limited := &io.LimitedReader{R: text, N: maxTraceBytes}
	lines := bufio.NewScanner(transform.NewReader(limited, unicode.BOMOverride(transform.Nop)))
	lines.Split(scanLines)
	var packets []uint32 // by time, from 0 to the last line's
	for number := 1; lines.Scan(); number++ {
		line := strings.TrimSpace(lines.Text())
		if line == "" || line[0] == '#' {
			continue
		}
		ms, err := parseTime(line, len(packets)-1)
		if err != nil {
			if lines.Err() != nil {
				break // the line was cut short, and that is the cause
			}
			return nil, fmt.Errorf("line %d: %w", number, err)
		}
		packets = append(packets, make([]uint32, ms+1-len(packets))...)
		packets[ms]++
	}
	switch err := lines.Err(); {
	case errors.Is(err, bufio.ErrTooLong):
		return nil, errors.New("a line is far too long; a trace has one time in milliseconds on each line")
	case err != nil:
		return nil, fmt.Errorf("the trace cannot be read to its end: %w", err)
	case limited.N == 0:
		return nil, errors.New("the trace holds over 1 GiB of text; cut it shorter")
	case len(packets) < 2:
		return nil, errors.New("the trace has no time after 0; it needs one time in milliseconds on each line")
	}
	// The end of one lap is the start of the next.
	last := len(packets) - 1
	packets[last] += packets[0]
	return &Trace{packets[1:]}, nil
}

// scanLines is bufio.ScanLines for text whose lines may also end in a lone CR.
func scanLines(data []byte, atEOF bool) (advance int, line []byte, err error) {
	if i := bytes.IndexAny(data, "\r\n"); i >= 0 && data[i] == '\r' && i+1 < len(data) && data[i+1] != '\n' {
		return i + 1, data[:i], nil
	}
	return bufio.ScanLines(data, atEOF)
}

func uncompressed(r io.Reader) (io.Reader, error) {
	buffered := bufio.NewReader(r)
	if magic, _ := buffered.Peek(2); !bytes.Equal(magic, []byte{0x1f, 0x8b}) { // an error comes again with the first line
		return buffered, nil
	}
	text, err := gzip.NewReader(buffered)
	if err != nil {
		return nil, fmt.Errorf("the trace's gzip header is damaged: %w", err)
	}
	return text, nil
}

func parseTime(line string, previous int) (int, error) {
	ms, err := strconv.ParseUint(line, 10, 64)
	switch {
	case errors.Is(err, strconv.ErrSyntax):
		return 0, fmt.Errorf("%.40q is not a whole number of milliseconds; a trace is text with one on each line, plain or compressed by gzip", line)
	case ms > uint64(maxTraceLength/time.Millisecond):
		return 0, fmt.Errorf("%.40s ms is beyond %v; times count from the start of the trace", line, maxTraceLength)
	case int(ms) < previous:
		return 0, fmt.Errorf("%d ms comes after %d ms; times must not decrease", ms, previous)
	}
	return int(ms), nil
}

// Schedule replays the trace again and again, averaged over steps of a whole
// number of milliseconds, at least one.
func (t *Trace) Schedule(step time.Duration) Schedule {
	s := Schedule{Period: time.Duration(len(t.Packets)) * time.Millisecond}
	width := max(1, int(step/time.Millisecond))
	for from := 0; from < len(t.Packets); from += width {
		part := t.Packets[from:min(from+width, len(t.Packets))]
		var packets uint64
		for _, n := range part {
			packets += uint64(n)
		}
		rate := marker.Rate(packets * traceFrame * 1000 / uint64(len(part)))
		if from == 0 || rate != s.Steps[len(s.Steps)-1].Rate {
			s.Steps = append(s.Steps, Step{At: time.Duration(from) * time.Millisecond, Rate: rate})
		}
	}
	return s
}
