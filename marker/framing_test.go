package marker

import "testing"

func TestFraming(t *testing.T) {
	docsis, adsl, vdsl := Framing{Overhead: 18, MinFrame: 64}, Framing{Overhead: 10, Cells: ATM}, Framing{Overhead: 30, Cells: PTM}
	for _, c := range []struct {
		f                     Framing
		length, segment, want uint32
	}{
		{Framing{}, 1500, 0, 1500},
		{Framing{Overhead: -60}, 52, 0, 1},
		{docsis, 28, 0, 64},
		{docsis, 1500, 0, 1518},
		{adsl, 38, 0, 53},
		{adsl, 39, 0, 106},
		{adsl, 1500, 0, 32 * 53},
		{vdsl, 34, 0, 65},
		{vdsl, 1492, 0, 1546},
		{docsis, 40 + 2*1460, 1460, 2 * 1518},
		{docsis, 40 + 2*1460 + 1, 1460, 2*1518 + 64},
		{adsl, 40 + 3*1460, 1460, 3 * 32 * 53},
		{adsl, 40, 1460, 106},
	} {
		if got := c.f.AggregateSize(c.length, 40, c.segment); got != c.want {
			t.Errorf("%+v makes %d of %d bytes in segments of %d, want %d", c.f, got, c.length, c.segment, c.want)
		}
	}
}
