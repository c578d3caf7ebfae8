package config

import (
	"fmt"
	"math"
	"regexp"
	"strconv"
	"strings"
	"time"

	"acns/marker"
)

var (
	quantity = regexp.MustCompile(`^\+?((?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*([\pL/]*)$`)
	rateUnit = regexp.MustCompile(`^((?i:[kmgt]i?)?)((?i:bits?(?:/s|/sec|ps)?|b(?:ps|/s|/sec)|bytes?(?:/s|/sec|ps)))$`)
	sizeUnit = regexp.MustCompile(`^([kmgt]i?)?(?:b|bytes?)?$`)

	prefixes = map[string]float64{
		"": 1, "k": 1e3, "m": 1e6, "g": 1e9, "t": 1e12,
		"ki": 1 << 10, "mi": 1 << 20, "gi": 1 << 30, "ti": 1 << 40,
	}
	timeUnits = map[string]time.Duration{
		"ns": time.Nanosecond,
		"us": time.Microsecond, "µs": time.Microsecond, "μs": time.Microsecond, "usec": time.Microsecond,
		"ms": time.Millisecond, "msec": time.Millisecond, "millisecond": time.Millisecond, "milliseconds": time.Millisecond,
		"s": time.Second, "sec": time.Second, "second": time.Second, "seconds": time.Second,
		"m": time.Minute, "min": time.Minute, "minute": time.Minute, "minutes": time.Minute,
		"h": time.Hour,
	}
)

// largest is the bound of every quantity: a float64 is exact up to it.
const largest = 1 << 53

// splitQuantity returns the number and the unit of s, which should be a kind
// of quantity such as example.
func splitQuantity(s, kind, example string) (float64, string, error) {
	match := quantity.FindStringSubmatch(strings.TrimSpace(s))
	if match == nil {
		if strings.Contains(s, ",") {
			return 0, "", commaError(s)
		}
		return 0, "", fmt.Errorf("%s is not a %s; write a positive number and a unit, such as %s", quote(s), kind, example)
	}
	number, err := strconv.ParseFloat(match[1], 64)
	if err != nil {
		return 0, "", fmt.Errorf("%s is too large; write a %s such as %s", quote(s), kind, example)
	}
	return number, match[2], nil
}

func commaError(s string) error {
	return fmt.Errorf("%s has a comma, which could mark decimals or thousands; use a point for decimals and nothing for thousands", quote(s))
}

// ParseRate reads a speed in bits a second, such as "10mbit", "10 Mbit/s",
// "10Mbps" or "1.5gbit". It refuses a bare number, and units that could mean
// bytes.
func ParseRate(s string) (marker.Rate, error) {
	number, unit, err := splitQuantity(s, "rate", "10mbit")
	if err != nil {
		return 0, err
	}
	if unit == "" {
		return 0, fmt.Errorf("%s has no unit; write %[2]gkbit, %[2]gmbit or %[2]ggbit", quote(s), number)
	}
	match := rateUnit.FindStringSubmatch(unit)
	if prefix := strings.ToLower(strings.TrimSuffix(unit, "/s")); match == nil && prefix != "" && prefixes[prefix] != 0 {
		return 0, fmt.Errorf("%s does not say bits or bytes; write %g%sbit if you mean bits", quote(s), number, prefix)
	} else if match == nil {
		return 0, fmt.Errorf("%s has no unit of rate; use kbit, mbit or gbit, as in 10mbit", quote(s))
	}
	prefix, base := strings.ToLower(match[1]), strings.ToLower(match[2])
	if !strings.HasPrefix(base, "bit") && (match[2][0] == 'B' || strings.HasPrefix(base, "byte")) {
		return 0, fmt.Errorf("%s reads as bytes a second, but links are rated in bits; write %g%sbit if you mean bits, or %g%[3]sbit if you mean bytes",
			quote(s), number, prefix, number*8)
	}
	bytes := math.Round(number * prefixes[prefix] / 8)
	if bytes < 1 || bytes > largest {
		return 0, fmt.Errorf("%s is not the rate of any link; write one such as 10mbit", quote(s))
	}
	return marker.Rate(bytes), nil
}

// ParseSize reads a number of bytes, such as "1500", "126kB" or "1.5 MiB".
// A kB is 1000 bytes and a KiB is 1024.
func ParseSize(s string) (uint64, error) {
	number, unit, err := splitQuantity(s, "size", "126kB")
	if err != nil {
		return 0, err
	}
	match := sizeUnit.FindStringSubmatch(strings.ToLower(unit))
	if match == nil {
		return 0, fmt.Errorf("%s has no unit of size; use B, kB, MB, KiB or MiB, as in 126kB", quote(s))
	}
	bytes := number * prefixes[match[1]]
	switch {
	case bytes > largest:
		return 0, fmt.Errorf("%s is too large; write a size such as 126kB", quote(s))
	case match[1] == "" && bytes != math.Trunc(bytes):
		return 0, fmt.Errorf("%s is not a whole number of bytes; write a size such as 1500 or 126kB", quote(s))
	}
	return uint64(math.Round(bytes)), nil
}

// ParseDuration reads a time such as "5ms", "1.5 s" or "1m30s". It refuses a
// bare number.
func ParseDuration(s string) (time.Duration, error) {
	number, unit, err := splitQuantity(s, "time", "5ms")
	if err != nil {
		if d, compound := time.ParseDuration(strings.ToLower(strings.TrimSpace(s))); compound == nil && d > 0 {
			return d, nil
		}
		return 0, err
	}
	if unit == "" {
		return 0, fmt.Errorf("%s has no unit; write %[2]gms or %[2]gs", quote(s), number)
	}
	scale, known := timeUnits[strings.ToLower(unit)]
	if !known {
		return 0, fmt.Errorf("%s has no unit of time; use us, ms or s, as in 5ms", quote(s))
	}
	nanoseconds := math.Round(number * float64(scale))
	if nanoseconds > largest {
		return 0, fmt.Errorf("%s is too long; write a time such as 5ms", quote(s))
	}
	return time.Duration(nanoseconds), nil
}

var (
	dscpClass = regexp.MustCompile(`^(?:cs([0-7])|af([1-4])([1-3]))$`)
	dscpNames = map[string]uint8{"be": 0, "df": 0, "default": 0, "le": 1, "va": 44, "voice-admit": 44, "nqb": 45, "ef": 46}
)

// ParseDSCP reads a DSCP by number, 0 to 63, or by name, such as "EF" or "af41".
func ParseDSCP(s string) (uint8, error) {
	name := strings.ToLower(strings.TrimSpace(s))
	if dscp, ok := dscpNames[name]; ok {
		return dscp, nil
	}
	if match := dscpClass.FindStringSubmatch(name); match != nil {
		if match[1] != "" {
			return (match[1][0] - '0') << 3, nil
		}
		return (match[2][0]-'0')<<3 | (match[3][0]-'0')<<1, nil
	}
	n, err := parseInteger(name)
	switch {
	case err == nil && n >= 0 && n <= 63:
		return uint8(n), nil
	case err == nil && n > 0 && n <= math.MaxUint8 && n%4 == 0:
		return 0, fmt.Errorf("%s is above 63, the highest DSCP; if it is a whole TOS byte, write %d", quote(s), n/4)
	}
	return 0, fmt.Errorf("%s is not a DSCP; write 0 to 63, or BE, LE, CS0 to CS7, AF11 to AF43, VA, NQB or EF", quote(s))
}

// parseInteger reads decimal or, after 0x, hexadecimal. A leading zero does
// not mean octal.
func parseInteger(s string) (int64, error) {
	digits, base := strings.ReplaceAll(strings.ToLower(s), "_", ""), 10
	if hex, ok := strings.CutPrefix(digits, "0x"); ok {
		digits, base = hex, 16
	}
	return strconv.ParseInt(digits, base, 64)
}
