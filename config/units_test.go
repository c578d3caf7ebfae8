package config_test

import (
	"strings"
	"testing"
	"time"

	"acns/config"
	"acns/marker"
)

// parses holds parse against texts that it must read, and texts that it must
// refuse with the given advice.
func parses[T comparable](t *testing.T, parse func(string) (T, error), good map[string]T, bad map[string]string) {
	t.Helper()
	for text, want := range good {
		if got, err := parse(text); err != nil || got != want {
			t.Errorf("%q gave %v, %v; want %v", text, got, err, want)
		}
	}
	for text, advice := range bad {
		if got, err := parse(text); err == nil || !strings.Contains(err.Error(), advice) {
			t.Errorf("%q gave %v, %v; want an error with %q", text, got, err, advice)
		}
	}
}

func TestParseRate(t *testing.T) {
	parses(t, config.ParseRate, map[string]marker.Rate{
		"10mbit": 10 * mbit, "10 Mbit/s": 10 * mbit, "10Mbps": 10 * mbit, "10mbps": 10 * mbit, "10MBIT": 10 * mbit,
		" 10 Mb/s ": 10 * mbit, "10 Mbits/sec": 10 * mbit, "1e7bit": 10 * mbit, "1.5gbit": 1500 * mbit,
		".5Mbit": mbit / 2, "512 kbps": 64_000, "1Mibit": 1 << 17,
	}, map[string]string{
		"10": "no unit", "10M": "write 10mbit", "10mb": "kbit, mbit or gbit", "10MBps": "80mbit", "10 MB/s": "80mbit",
		"10MBPS": "80mbit", "2 kbyte/s": "16kbit", "1,5mbit": "point", "-1mbit": "positive", "0mbit": "any link",
		"1e30gbit": "any link", "1e999bit": "too large", "fast": "not a rate", "": "not a rate", "10ms": "unit of rate",
	})
}

func TestParseSize(t *testing.T) {
	parses(t, config.ParseSize, map[string]uint64{
		"1500": 1500, "0": 0, "18 bytes": 18, "126kB": 126_000, "126 KB": 126_000, "126k": 126_000,
		"1.25MB": 1_250_000, "64KiB": 65_536, "5GB": 5e9,
	}, map[string]string{"1.500": "whole", "1,500": "point", "10mbit": "unit of size", "100p": "unit of size", "-1": "positive", "1e20": "too large"})
}

func TestParseDuration(t *testing.T) {
	parses(t, config.ParseDuration, map[string]time.Duration{
		"5ms": 5 * time.Millisecond, "5 MS": 5 * time.Millisecond, "0.005s": 5 * time.Millisecond, "500µs": 500 * time.Microsecond,
		"10 seconds": 10 * time.Second, "1m30s": 90 * time.Second, "0s": 0,
	}, map[string]string{"5": "5ms or 5s", "0": "no unit", "-5ms": "positive", "1,5ms": "point", "5 parsecs": "unit of time", "1e12h": "too long"})
}

func TestParseDSCP(t *testing.T) {
	parses(t, config.ParseDSCP, map[string]uint8{
		"EF": 46, "ef": 46, "46": 46, "046": 46, "0x2e": 46, "0": 0, "BE": 0, "LE": 1, "CS1": 8, "cs7": 56, "AF11": 10, "AF31": 26, "af43": 38,
	}, map[string]string{"64": "above 63", "0xb8": "write 46", "302": "0 to 63", "-1": "0 to 63", "AF44": "AF43", "CS8": "CS7", "": "not a DSCP"})
}
