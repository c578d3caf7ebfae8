package metrics_test

import (
	"net/http"
	"net/http/httptest"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/prometheus/client_golang/prometheus/testutil/promlint"

	"acns/internal/status"
	"acns/internal/status/metrics"
)

func get(t *testing.T, handler http.Handler, path string, wantCode int, wants ...string) string {
	t.Helper()
	recorder := httptest.NewRecorder()
	handler.ServeHTTP(recorder, httptest.NewRequestWithContext(t.Context(), http.MethodGet, path, http.NoBody))
	body := recorder.Body.String()
	if recorder.Code != wantCode {
		t.Errorf("%s gave %d, want %d", path, recorder.Code, wantCode)
	}
	for _, want := range wants {
		if !strings.Contains(body, want+"\n") {
			t.Errorf("no %q in:\n%s", want, body)
		}
	}
	return body
}

// wellMade holds a scrape against Prometheus's conventions and the manual.
func wellMade(t *testing.T, scrape string) {
	t.Helper()
	if problems, err := promlint.New(strings.NewReader(scrape)).Lint(); err != nil || len(problems) > 0 {
		t.Errorf("promlint: %v, %v", problems, err)
	}
	manual, err := os.ReadFile("../../../docs/operating.md")
	if err != nil {
		t.Fatal(err)
	}
	for _, match := range regexp.MustCompile(`# TYPE (acns_\w+)`).FindAllStringSubmatch(scrape, -1) {
		if !strings.Contains(string(manual), "`"+match[1]+"`") {
			t.Errorf("docs/operating.md does not list %s", match[1])
		}
	}
}

func TestRouter(t *testing.T) {
	state := status.Router{Version: "1", Law: "share", Dataplane: "ebpf", Bottlenecks: []status.Bottleneck{
		{Name: "wan", RateBPS: 8000, DelayMS: 2, Traffic: status.Traffic{Freeze: 5, Dropped: 6}},
		{Name: "wan:download", Express: &status.Lane{DelayMS: 1}, Bulk: &status.Lane{QueueDrops: 3}},
	}}
	handler := metrics.Router(func() status.Router { return state })
	wellMade(t, get(t, handler, "/metrics", http.StatusOK,
		`acns_router_info{dataplane="ebpf",law="share",version="1"} 1`,
		`acns_router_capacity_bytes_per_second{bottleneck="wan"} 1000`,
		`acns_router_delay_seconds{bottleneck="wan"} 0.002`,
		`acns_router_commands_total{bottleneck="wan",command="freeze"} 5`,
		`acns_router_dropped_packets_total{bottleneck="wan"} 6`,
		`acns_router_governed{bottleneck="wan:download"} 1`,
		`acns_router_lane_delay_seconds{bottleneck="wan:download",lane="express"} 0.001`,
		`acns_router_lane_drops_total{bottleneck="wan:download",lane="bulk"} 3`,
		`acns_router_reload_ok 1`))
	get(t, handler, "/healthz", http.StatusOK, "ok")

	state.Bottlenecks[1].Problem, state.ReloadError = "down", "bad"
	get(t, handler, "/metrics", http.StatusOK, `acns_router_governed{bottleneck="wan:download"} 0`, `acns_router_reload_ok 0`)
	get(t, handler, "/healthz", http.StatusServiceUnavailable, "wan:download: down")
	get(t, handler, "/v1/flows", http.StatusNotFound)
}

func TestHost(t *testing.T) {
	state := status.Host{Connections: 3, Events: map[string]uint64{"offered": 4, "accepted": 2}}
	handler := metrics.Host(func() status.Host { return state })
	wellMade(t, get(t, handler, "/metrics", http.StatusOK, `acns_agent_connections 3`, `acns_agent_events_total{event="offered"} 4`))
	get(t, handler, "/healthz", http.StatusOK, "ok")
	state.Problem = "displaced"
	get(t, handler, "/healthz", http.StatusServiceUnavailable, "displaced")
}

func TestAnyNameMakesAValidLabel(t *testing.T) {
	state := status.Router{Bottlenecks: []status.Bottleneck{{Name: "a\"b\\c\n\xff"}}}
	wellMade(t, get(t, metrics.Router(func() status.Router { return state }), "/metrics", http.StatusOK,
		`acns_router_governed{bottleneck="a\"b\\c\n?"} 1`))
}
