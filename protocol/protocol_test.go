package protocol

import "testing"

func TestDataRows(t *testing.T) {
	for _, c := range []struct {
		name string
		data Data
		open bool
		want Command
	}{
		{"not capable", Data{NotECT, false}, false, 0},
		{"CMT without ECN", Data{NotECT, true}, false, 0},
		{"no request", Data{ECT0, false}, false, 0},
		{"no request, ECT(1)", Data{ECT1, false}, false, 0},
		{"request", Data{ECT0, true}, true, Normal},
		{"request, ECT(1)", Data{ECT1, true}, true, Normal},
		{"freeze", Data{CE, true}, true, Freeze},
		{"fallback", Data{CE, false}, false, Fallback},
	} {
		if got := c.data.Command(); got != c.want || c.data.Open() != c.open {
			t.Errorf("%s: command %v, open %v; want %v, %v", c.name, got, c.data.Open(), c.want, c.open)
		}
	}
}

func TestTheMostSevereRouterWins(t *testing.T) {
	for first := Normal; first <= Fallback; first++ {
		for second := Normal; second <= Fallback; second++ {
			got := Data{ECT0, true}.Raise(first).Raise(second).Command()
			if want := max(first, second); got != want {
				t.Errorf("%v, then %v: got %v, want %v", first, second, got, want)
			}
		}
	}
}

func TestOnlyRequestsAreAnswered(t *testing.T) {
	for _, d := range []Data{{NotECT, false}, {NotECT, true}, {ECT0, false}, {ECT1, false}} {
		if got := d.Raise(Fallback); got != d {
			t.Errorf("%+v became %+v", d, got)
		}
	}
}

func TestHandshake(t *testing.T) {
	for _, c := range []struct {
		name            string
		word            TCPFlags
		offers, accepts bool
	}{
		{"offer", 0xa2c2, true, false},
		{"acceptance", 0xa252, false, true},
		{"reflected offer", 0xa2d2, false, false},
		{"plain ECN SYN", 0xa0c2, false, false},
		{"plain ECN SYN-ACK", 0xa052, false, false},
		{"Accurate ECN SYN", 0xa1c2, false, false},
		{"CMT without ECE", 0xa212, false, false},
		{"freeze echo", 0x8250, false, false},
		{"reset", 0xa2c6, false, false},
	} {
		if c.word.Offers() != c.offers || c.word.Accepts() != c.accepts {
			t.Errorf("%s: offers %v, accepts %v", c.name, c.word.Offers(), c.word.Accepts())
		}
	}
}

func TestEcho(t *testing.T) {
	for word, want := range map[TCPFlags]Command{0x8010: Normal, 0x8250: Freeze, 0x8050: Fallback, 0x80d0: Fallback} {
		if got := word.Echo(); got != want {
			t.Errorf("%#x echoes %v, want %v", uint16(word), got, want)
		}
	}
}
