package media

import (
	"testing"
	"time"

	"acns/marker"
)

// play runs a player for 40 s on a link whose speed is that at the start of each fetch.
// It returns the bytes fetched too.
func play(speed func(now time.Duration) marker.Rate) (p *Player, fetched int64) {
	p = NewPlayer([]marker.Rate{8 * mbit, mbit, 4 * mbit, 6 * mbit})
	for now := time.Duration(0); now < 40*time.Second; {
		bytes, notBefore := p.Next()
		now = max(now, notBefore)
		fetch := Span{now, now + time.Duration(bytes)*time.Second/time.Duration(speed(now))}
		p.Fetched(fetch)
		now, fetched = fetch.To, fetched+bytes
	}
	return p, fetched
}

func TestAPlayerTakesTheBestStepUnderItsMargin(t *testing.T) {
	for speed, want := range map[marker.Rate]marker.Rate{100 * mbit: 8 * mbit, 8 * mbit: 6 * mbit, 7 * mbit: 4 * mbit, mbit * 11 / 10: mbit} {
		p, fetched := play(func(time.Duration) marker.Rate { return speed })
		if got := p.Picture(Span{10 * time.Second, 40 * time.Second}); !near(float64(got.Rate), float64(want), 0.001) || got.Frozen != 0 {
			t.Errorf("at %d bytes a second it shows %+v, want a rate of %d", speed, got, want)
		}
		if most := int64(want) * 50; fetched > most {
			t.Errorf("at %d bytes a second it fetched %d bytes, which is too far ahead", speed, fetched)
		}
	}
}

func TestAPlayerStallsOnceWhenItsLinkCollapses(t *testing.T) {
	p, _ := play(func(now time.Duration) marker.Rate {
		if now < 10*time.Second {
			return 100 * mbit
		}
		return mbit * 8 / 5
	})
	// One segment of 16 Mbit takes 10 s, and 6 s of video were in hand.
	if got := p.Picture(Span{0, 40 * time.Second}).Frozen; (got - 4*time.Second).Abs() > ms {
		t.Errorf("it stalled for %v, want 4s", got)
	}
	if got := p.Picture(Span{30 * time.Second, 40 * time.Second}); !near(float64(got.Rate), float64(mbit), 0.001) || got.Frozen != 0 {
		t.Errorf("afterwards it shows %+v", got)
	}
	if got := NewPlayer([]marker.Rate{mbit}).Picture(afterASecond).Frozen; got != 9*time.Second {
		t.Errorf("a player that got nothing stalled for %v", got)
	}
}
