package probe

import (
	"net/netip"
	"testing"
	"time"
)

const hour = time.Hour

func TestOnlyAnAnswerToOurRequestCounts(t *testing.T) {
	const seq, token = 7, 99
	host, hop := addressOf(9), addressOf(1)
	for name, c := range map[string]struct {
		HopLimit uint8
		message
		from netip.Addr
	}{
		"an echo":                       {0, message{seq: seq, token: token}, host},
		"an echo with another token":    {0, message{seq: seq, token: 1}, netip.Addr{}},
		"an echo without one":           {0, message{seq: seq}, netip.Addr{}},
		"an echo of an older request":   {0, message{seq: seq + requestsKept, token: token}, netip.Addr{}},
		"an echo of no request":         {0, message{}, netip.Addr{}},
		"a hop's word":                  {2, message{seq: seq, token: token, expiredAt: hop}, hop},
		"one that quotes eight bytes":   {2, message{seq: seq, expiredAt: hop}, hop},
		"one with another token":        {2, message{seq: seq, token: 1, expiredAt: hop}, netip.Addr{}},
		"one for a request of no limit": {0, message{seq: seq, token: token, expiredAt: hop}, netip.Addr{}},
		"one from a group's address":    {2, message{seq: seq, token: token, expiredAt: netip.MustParseAddr("224.0.0.1")}, netip.Addr{}},
	} {
		p := pinger{sent: new([requestsKept]pending)}
		p.sent[seq] = pending{Request: Request{To: host, HopLimit: c.HopLimit}, seq: seq, token: token, at: instant{second, hour}}
		c.stamp = hour + 20*ms
		if a, ok := p.match(c.message, instant{second + 25*ms, hour + 25*ms}); ok != c.from.IsValid() || a.From != c.from || ok && a.RTT != 20*ms {
			t.Errorf("%s gives %+v, %v", name, a, ok)
		}
		if _, again := p.match(c.message, instant{second + 30*ms, hour + 30*ms}); again {
			t.Errorf("%s counts when it is repeated", name)
		}
	}
}

// One round trip that is too short would pass for the path's own, and all later ones for a queue.
func TestAJumpOfTheWallClockGivesNoRoundTrip(t *testing.T) {
	const seq, token = 7, 99
	for _, c := range []struct{ underWay, unread time.Duration }{
		{}, {underWay: -5 * ms}, {underWay: 5 * ms}, {underWay: -hour / 2}, {underWay: hour}, {unread: -2 * ms}, {unread: hour},
	} {
		p := pinger{sent: new([requestsKept]pending)}
		p.sent[seq] = pending{Request: Request{To: addressOf(9)}, seq: seq, token: token, at: instant{second, hour}}
		echo := message{seq: seq, token: token, stamp: hour + 20*ms + c.underWay}
		a, ok := p.match(echo, instant{second + 25*ms, echo.stamp + 5*ms + c.unread})
		if ok != (c.underWay == 0 && c.unread == 0) || ok && (a.RTT != 20*ms || a.At != second+20*ms) {
			t.Errorf("jumps of %+v give %+v, %v", c, a, ok)
		}
	}
}
