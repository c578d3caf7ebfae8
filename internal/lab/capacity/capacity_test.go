package capacity

import (
	"bytes"
	"compress/gzip"
	"math"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"acns/marker"
)

const ms = time.Millisecond

func TestCurveFollowsStepsOutagesAndLaps(t *testing.T) {
	steps := []Step{{0, 1000}, {time.Second, 0}, {3 * time.Second, 2000}}
	once, looped := Schedule{Steps: steps}.Curve(), Schedule{Steps: steps, Period: 4 * time.Second}.Curve()
	for _, test := range []struct {
		curve Curve
		bytes float64
		at    time.Duration
	}{
		{once, 0, 0}, {once, 500, 500 * ms}, {once, 1000, 1000 * ms}, {once, 1002, 3001 * ms}, {once, 5000, 5000 * ms},
		{looped, 3000, 4000 * ms}, {looped, 3500, 4500 * ms}, {looped, 8000, 11500 * ms},
	} {
		if at, ok := test.curve.TimeOf(test.bytes); !ok || at != test.at {
			t.Errorf("%g bytes have passed at %v (%t), want %v", test.bytes, at, ok, test.at)
		}
		if got := test.curve.BytesBy(test.at); math.Abs(got-test.bytes) > 1e-6 {
			t.Errorf("by %v, %g bytes have passed, want %g", test.at, got, test.bytes)
		}
	}
	if at, ok := (Schedule{Steps: steps[:2]}).Curve().TimeOf(1001); ok {
		t.Errorf("a byte crosses a dead link at %v", at)
	}
}

func compressed(t *testing.T, text string) string {
	t.Helper()
	var b bytes.Buffer
	w := gzip.NewWriter(&b)
	if _, err := w.Write([]byte(text)); err != nil || w.Close() != nil {
		t.Fatal("cannot compress")
	}
	return b.String()
}

func TestTracesAreReadHoweverTheyWereSaved(t *testing.T) {
	const plain = "0\n1\n1\n4\n"
	for name, text := range map[string]string{
		"plain": plain, "CR alone": "0\r1\r1\r4\r", "gzip": compressed(t, plain),
		"edited on Windows": "\ufeff# LTE\r\n0\r\n 1\r\n\r\n1\r\n4",
		"UTF-16":            "\xff\xfe0\x00\n\x001\x00\n\x001\x00\n\x004\x00",
	} {
		trace, err := ReadTrace(strings.NewReader(text))
		if err != nil || !slices.Equal(trace.Packets, []uint32{2, 0, 0, 2}) {
			t.Fatalf("%s: got %v, %v", name, trace, err)
		}
		for step, want := range map[time.Duration][]Step{
			0: {{0, 3_028_000}, {ms, 0}, {3 * ms, 3_028_000}}, 2 * ms: {{0, 1_514_000}},
		} {
			if s := trace.Schedule(step); !slices.Equal(s.Steps, want) || s.Period != 4*ms {
				t.Errorf("%s in steps of %v: got %v", name, step, s)
			}
		}
	}
}

func TestBadTracesAreNamed(t *testing.T) {
	whole := compressed(t, strings.Repeat("1000\n", 1000))
	for text, want := range map[string]string{
		"":                          "no time after 0",
		"0\n0\n":                    "no time after 0",
		"1\n5\n3\n":                 "line 3: 3 ms comes after 5 ms",
		"1\n2.5\n":                  `line 2: "2.5" is not a whole number`,
		"-1\n":                      "not a whole number",
		"1700000000000\n":           "times count from the start",
		strings.Repeat("9", 30):     "is beyond",
		strings.Repeat("1 ", 1<<16): "far too long",
		whole[:len(whole)-12]:       "cannot be read to its end",
		whole[:5]:                   "gzip header",
	} {
		if _, err := ReadTrace(strings.NewReader(text)); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%.30q: got %v, want %s", text, err, want)
		}
	}
}

func TestGeneratedTracesKeepTheirMeanAndVary(t *testing.T) {
	const mean = 1_000_000
	for name, generate := range map[string]func(marker.Rate, uint64) Schedule{"cellular": Cellular, "satellite": Satellite} {
		s := generate(mean, 1)
		if got := s.Curve().Mean(0, s.Period); got < mean-10 || got > mean {
			t.Errorf("%s: the mean is %d", name, got)
		}
		if !slices.ContainsFunc(s.Steps, func(s Step) bool { return s.Rate < mean*2/3 }) {
			t.Errorf("%s never dips", name)
		}
		if !reflect.DeepEqual(s, generate(mean, 1)) || reflect.DeepEqual(s, generate(mean, 2)) {
			t.Errorf("%s does not follow its seed", name)
		}
	}
}

func FuzzReadTrace(f *testing.F) {
	f.Add([]byte("0\n1\n1\n4\n"))
	f.Fuzz(func(t *testing.T, data []byte) {
		trace, err := ReadTrace(bytes.NewReader(data))
		if err != nil {
			return
		}
		s := trace.Schedule(100 * ms)
		if at, ok := s.Curve().TimeOf(1); !ok || at > s.Period {
			t.Errorf("the first byte crosses at %v (%t), in a trace of %v", at, ok, s.Period)
		}
	})
}
