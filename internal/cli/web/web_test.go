package web

import (
	"bufio"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"go.uber.org/goleak"

	"acns/internal/status"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// serve starts the page of a daemon that counts how often its flows are listed.
func serve(t *testing.T) (address string, listings *atomic.Int64) {
	t.Helper()
	listener, err := new(net.ListenConfig).Listen(t.Context(), "tcp", "127.0.0.1:0")
	must(t, err)
	listings = new(atomic.Int64)
	t.Cleanup(Serve(listener, "Gateway.example:80", Daemon{
		Status: func() status.Router { return status.Router{Bottlenecks: []status.Bottleneck{{Name: "wan"}}} },
		Flows:  func() []status.Flow { listings.Add(1); return nil },
	}, slog.New(slog.DiscardHandler)))
	return listener.Addr().String(), listings
}

func send(t *testing.T, address, request, host string) net.Conn {
	t.Helper()
	conn, err := new(net.Dialer).DialContext(t.Context(), "tcp", address)
	must(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	_, err = fmt.Fprintf(conn, "%s HTTP/1.1\r\nHost: %s\r\n\r\n", request, host)
	must(t, err)
	return conn
}

func ask(t *testing.T, address, request, host string) (code int, body string) {
	t.Helper()
	response, err := http.ReadResponse(bufio.NewReader(send(t, address, request, host)), nil)
	must(t, err)
	defer response.Body.Close()
	text, err := io.ReadAll(response.Body)
	must(t, err)
	if !strings.HasPrefix(response.Header.Get("Content-Security-Policy"), "default-src 'none'") {
		t.Errorf("%s may load what it likes", request)
	}
	return response.StatusCode, string(text)
}

func TestOnlyTheRoutersNamesAreAnswered(t *testing.T) {
	address, _ := serve(t)
	for host, known := range map[string]bool{
		address: true, "localhost:9000": true, "LOCALHOST.": true, "[::1]:80": true, "[::1]": true, "gateway.example": true,
		"other.example": false, "localhost.other.example:80": false, "127.0.0.1.other.example": false, "192.0.2.1": false, "": false,
	} {
		code, body := ask(t, address, "GET /live.json", host)
		if (code == http.StatusOK) != known || strings.Contains(body, "wan") != known {
			t.Errorf("Host %q gave %d: %s", host, code, body)
		}
	}
}

func TestThePageOnlyReads(t *testing.T) {
	address, _ := serve(t)
	for request, want := range map[string]int{
		"GET /": 200, "GET /page.js": 200, "GET /page.css": 200, "GET /metrics": 404, "GET /page/": 404,
		"POST /": 405, "PUT /live.json": 405, "DELETE /live.json": 405,
	} {
		if code, _ := ask(t, address, request, address); code != want {
			t.Errorf("%s gave %d, want %d", request, code, want)
		}
	}
}

func TestReadersShareOneListingAndWaitForNobody(t *testing.T) {
	address, listings := serve(t)
	began := time.Now()
	for range 10 {
		send(t, address, "GET /live.json", address) // and never read
	}
	for range 50 {
		if code, _ := ask(t, address, "GET /live.json", address); code != http.StatusOK {
			t.Fatalf("got %d", code)
		}
	}
	if n := listings.Load(); n > 1+int64(2*time.Since(began).Seconds()) {
		t.Errorf("the flows were listed %d times in %v", n, time.Since(began))
	}
}

func TestHistoryKeepsTenMinutesOfMeans(t *testing.T) {
	var h history
	var early []point
	for i := range 2 * maxPoints * readingsPerPoint {
		state := status.Router{UptimeSeconds: float64(i) / readingsPerPoint, Bottlenecks: []status.Bottleneck{
			{Name: "wan", RateBPS: 1e10, Remote: status.Remote{Auto: true, EstimateBPS: 10000}, SentBytes: uint64(i) * 200, DelayMS: float64(i % readingsPerPoint)},
		}}
		if i < 100 {
			state.Bottlenecks = append(state.Bottlenecks, status.Bottleneck{Name: "gone"})
			early = h.points()["wan"]
		}
		h.add(state)
	}
	all := h.points()
	if len(all) != 1 || len(all["wan"]) != maxPoints {
		t.Fatalf("got %d series, and %d points", len(all), len(all["wan"]))
	}
	if got, want := all["wan"][maxPoints-1], (point{Second: 1199, Sent: 8000, Capacity: 10000, DelayMS: 2}); got != want {
		t.Errorf("got %+v, want %+v", got, want)
	}
	if early[0].Second != 1 {
		t.Errorf("points that a reader held have changed: %+v", early[0])
	}
}

func TestEachSpeedHasItsReason(t *testing.T) {
	busy := conditions{governed: true, full: full([]point{{Sent: 7, Capacity: 10, DelayMS: 3}}, 2) && full([]point{{Sent: 9, Capacity: 10}}, 2)}
	roomy := conditions{governed: true, full: full([]point{{Sent: 10, Capacity: 10}, {Sent: 7, Capacity: 10}, {}}, 2)}
	for want, c := range map[string]struct {
		conditions
		status.Flow
	}{
		"not governing":                {conditions{full: true}, status.Flow{Held: true}},
		"drops hold it":                {roomy, status.Flow{Held: true}},
		"has room":                     {roomy, status.Flow{RateBPS: 9}},
		"uses less than its share of":  {busy, status.Flow{RateBPS: 3}},
		"commands to its agent":        {busy, status.Flow{RateBPS: 9, Mode: "acns"}},
		"express lane":                 {busy, status.Flow{RateBPS: 1, Lane: status.ExpressLane}},
		"not steered, as it is signed": {busy, status.Flow{RateBPS: 9, NotSteered: "it is signed"}},
		"a queue of its own":           {busy, status.Flow{RateBPS: 9, Mode: "plain", Lane: status.OwnLane}},
		"receive window":               {busy, status.Flow{RateBPS: 9, Mode: "steered"}},
		"ECN marks keep it near its b": {busy, status.Flow{RateBPS: 9, Mode: "ecn", Priority: -1}},
		"10 bit/s at priority 46":      {busy, status.Flow{RateBPS: 9, Mode: "plain", Priority: 46}},
	} {
		c.ShareBPS = 10
		if got := c.why(&c.Flow); !strings.Contains(got, want) {
			t.Errorf("%+v: got %q, want %q in it", c, got, want)
		}
	}
}

func TestHostsAreTheNearEndsOfTheirFlows(t *testing.T) {
	flow := func(bottleneck, from, to string, bps uint64) status.Flow {
		return status.Flow{Bottleneck: bottleneck, Source: netip.MustParseAddrPort(from), Destination: netip.MustParseAddrPort(to), RateBPS: bps}
	}
	flows := []status.Flow{
		flow("wan", "10.0.0.1:1", "192.0.2.1:80", 30), flow("wan", "10.0.0.2:1", "192.0.2.1:80", 20), flow("wan", "10.0.0.2:2", "192.0.2.2:80", 20),
		flow("wan", "10.0.0.3:1", "192.0.2.1:80", 0),
		flow("wan:download", "[2001:db8::1]:80", "[2001:db8:1::5]:1", 7),
		flow("lan", "192.0.2.1:80", "10.0.0.4:1", 5),
	}
	state := status.Router{ReloadError: "bad", Warning: "no writer", Bottlenecks: []status.Bottleneck{{Name: "wan"}, {Name: "wan:download"}, {Name: "lan", Problem: "down"}}}
	s := describe(state, flows, nil)
	var got []string
	for _, l := range s.Links {
		for _, h := range l.Hosts {
			got = append(got, h.Name+" "+h.Rate)
		}
	}
	if want := []string{"10.0.0.2 40 bit/s", "10.0.0.1 30 bit/s", "2001:db8:1::5 7 bit/s", "10.0.0.4 5 bit/s"}; !slices.Equal(got, want) {
		t.Errorf("got %q, want %q", got, want)
	}
	if len(s.Warnings) != 3 || s.Warnings[0].Text != "bad" || s.Warnings[1].Text != "no writer" || s.Warnings[2].Text != "down" {
		t.Errorf("got the warnings %+v", s.Warnings)
	}
}
