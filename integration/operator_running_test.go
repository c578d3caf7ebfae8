package integration

import (
	"bufio"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/http"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"acns/internal/lab/daemon"
	"acns/internal/lab/frame"
	"acns/internal/lab/network"
	"acns/internal/lab/traffic"
	"acns/internal/status"
	"acns/internal/status/control"
	"acns/protocol"
)

const (
	operatorPort    = 5201
	operatorMetrics = "127.0.0.1:9464"
	operatorWait    = 15 * time.Second
)

// operatorJSON runs a subcommand of d with --json.
func operatorJSON[T any](t *testing.T, d *daemon.Daemon, name, subcommand string) T {
	t.Helper()
	var answer T
	must(t, json.Unmarshal([]byte(operatorRun(t, d.NS, nil, 0, name, subcommand, "--json", "--control", d.Control)), &answer))
	return answer
}

// operatorGet fetches a page from the metrics port on ns's loopback.
func operatorGet(t *testing.T, ns *network.Namespace, path string) (int, string) {
	t.Helper()
	var conn net.Conn
	must(t, ns.Do(func() (err error) {
		conn, err = new(net.Dialer).DialContext(t.Context(), "tcp", operatorMetrics)
		return err
	}))
	defer func() { _ = conn.Close() }()
	must(t, conn.SetDeadline(time.Now().Add(operatorWait)))
	_, err := fmt.Fprintf(conn, "GET %s HTTP/1.0\r\n\r\n", path)
	must(t, err)
	response, err := http.ReadResponse(bufio.NewReader(conn), nil)
	must(t, err)
	defer func() { _ = response.Body.Close() }()
	body, err := io.ReadAll(response.Body)
	must(t, err)
	return response.StatusCode, string(body)
}

// operatorPath returns a path with an agent at each end, and the client's.
func operatorPath(t *testing.T) (*network.Path, *daemon.Daemon) {
	t.Helper()
	p := newPath(t, network.PathConfig{RTT: 10 * time.Millisecond})
	startAgent(t, p.Server.Namespace, "")
	return p, startAgent(t, p.Client.Namespace, "metrics: "+operatorMetrics)
}

func operatorUpload(t *testing.T, p *network.Path) *traffic.Transfer {
	t.Helper()
	return startTCP(t, traffic.TCP{Ends: traffic.Ends{Client: p.Client, Server: p.Server, Port: operatorPort, DSCP: 26}})
}

func operatorStatus(t *testing.T, d *daemon.Daemon) status.Router {
	t.Helper()
	state, err := control.Client{Path: d.Control}.Router(t.Context())
	must(t, err)
	return state
}

// operatorFlow waits until the router reports the upload in a state that is ok.
func operatorFlow(t *testing.T, d *daemon.Daemon, what string, ok func(status.Flow) bool) (flow status.Flow) {
	t.Helper()
	eventually(t, operatorWait, what, func() bool {
		flows, err := control.Client{Path: d.Control}.Flows(t.Context(), 0)
		must(t, err)
		return slices.ContainsFunc(flows, func(f status.Flow) bool {
			flow = f
			return f.Destination.Port() == operatorPort && ok(f)
		})
	})
	return flow
}

func TestOperatorSeesTraffic(t *testing.T) {
	t.Parallel()
	p, agent := operatorPath(t)
	router := startRouter(t, p.Router.Namespace, shapeWAN("5mbit")+"metrics: "+operatorMetrics)
	operatorUpload(t, p)
	operatorFlow(t, router, "the upload fills the link", func(f status.Flow) bool { return f.AgeSeconds > 1.5 && f.RateBPS > 2e6 })

	b := operatorJSON[status.Router](t, router, daemon.Router, "status").Bottlenecks[0]
	if b.Name != network.WAN || b.RateBPS != 5e6 || b.SentBytes == 0 || b.Freeze+b.Fallback == 0 || b.Flows == 0 {
		t.Errorf("the router reports %+v", b)
	}
	f := operatorJSON[[]status.Flow](t, router, daemon.Router, "flows")[0]
	if f.Source.Addr() != p.Client.IPv4 || f.Mode != "acns" || f.Priority != 26 || f.ShareBPS == 0 || f.LastCommand == "" {
		t.Errorf("the router's busiest flow is %+v", f)
	}
	c := operatorJSON[[]status.Connection](t, agent, daemon.Agent, "flows")[0]
	if c.Local != f.Source || c.Negotiated != "acns" || c.Variant != "cubic" || c.Window < 2 || c.MinRTTMS < 9 || c.Freeze+c.Fallback == 0 {
		t.Errorf("the host's busiest connection is %+v", c)
	}
	operatorSees(t, operatorRun(t, agent.NS, nil, 0, daemon.Agent, "status", "--config", agent.ConfigPath), "cubic under ACNS", network.HostInterface)
	operatorSees(t, operatorRun(t, agent.NS, nil, 0, daemon.Agent, "flows", "--config", agent.ConfigPath), c.Remote.String())

	for d, counting := range map[*daemon.Daemon]string{router: `acns_router_commands_total\{bottleneck="wan".*`, agent: `acns_agent_events_total.*`} {
		_, scrape := operatorGet(t, d.NS, "/metrics")
		if !regexp.MustCompile(counting+` [1-9]`).MatchString(scrape) || strings.Contains(scrape, p.Server.IPv4.String()) {
			t.Errorf("want %s above zero, and no flow, in:\n%s", counting, scrape)
		}
		if code, body := operatorGet(t, d.NS, "/healthz"); code != http.StatusOK {
			t.Errorf("health: %d %s", code, body)
		}
	}
}

func TestOperatorHealthFollowsTheInterface(t *testing.T) {
	t.Parallel()
	ns := newNamespace(t, "router")
	startRouter(t, ns, shapeWAN("5mbit")+"metrics: "+operatorMetrics)
	if code, body := operatorGet(t, ns, "/healthz"); code != http.StatusServiceUnavailable || !strings.HasPrefix(body, "wan: ") {
		t.Errorf("without the interface: %d %s", code, body)
	}
	must(t, network.Veth(network.Port{NS: ns, Name: "wan"}, network.Port{NS: ns, Name: "peer"}))
	eventually(t, operatorWait, "health returns", func() bool {
		code, _ := operatorGet(t, ns, "/healthz")
		return code == http.StatusOK
	})
}

func TestOperatorReload(t *testing.T) {
	t.Parallel()
	p, agent := operatorPath(t)
	router := startRouter(t, p.Router.Namespace, shapeWAN("5mbit"))
	transfer := operatorUpload(t, p)
	before := operatorFlow(t, router, "the upload ages", func(f status.Flow) bool { return f.AgeSeconds > 1.5 })
	since := time.Now()
	dataplane := "\ndataplane: " + defaultDataplane()

	must(t, router.Reload(shapeWAN("3")+dataplane))
	must(t, agent.Reload("variant: htpc"))
	eventually(t, operatorWait, "both refuse", func() bool {
		return strings.Contains(router.Log(), "config.yaml:3: bottlenecks[0].rate") && strings.Contains(agent.Log(), "config.yaml:1: variant")
	})
	if s := operatorStatus(t, router); s.Bottlenecks[0].RateBPS != 5e6 || !strings.Contains(s.ReloadError, "3mbit") {
		t.Errorf("after a bad file the router reports %+v", s)
	}
	if s := operatorJSON[status.Host](t, agent, daemon.Agent, "status"); s.Variant != "cubic" || s.ReloadError == "" {
		t.Errorf("after a bad file the agent reports %+v", s)
	}

	must(t, router.Reload(shapeWAN("3mbit")+fmt.Sprintf("rules: {port: %d, priority: 50}", operatorPort)+dataplane))
	must(t, agent.Reload("variant: htcp"))
	eventually(t, operatorWait, "both reload", func() bool {
		s := operatorStatus(t, router)
		return s.Bottlenecks[0].RateBPS == 3e6 && s.ReloadError == "" && strings.Contains(agent.Log(), "reloaded")
	})
	least := before.AgeSeconds + time.Since(since).Seconds() - 0.5
	after := operatorFlow(t, router, "the rule reaches the open flow", func(f status.Flow) bool { return f.Priority == 50 })
	if after.AgeSeconds < least || after.Mode != "acns" {
		t.Errorf("%+v became %+v", before, after)
	}
	if s := operatorJSON[status.Host](t, agent, daemon.Agent, "status"); s.Variant != "htcp" {
		t.Errorf("after a good file the agent reports %+v", s)
	}
	received := transfer.Received()
	eventually(t, operatorWait, "the upload goes on", func() bool { return transfer.Received() > received+100_000 })
}

func TestOperatorWatchOnlyChangesNoPacket(t *testing.T) {
	t.Parallel()
	p, _ := operatorPath(t)
	must(t, p.Router.WAN().Shape(network.Queue{Rate: 5 * mbit, Buffer: 10_000_000}))
	d := newDaemon(t, p.Router.Namespace, daemon.Router, "bottlenecks: [{interface: wan}]\ndataplane: "+defaultDataplane())
	process, err := d.NS.Start(exec.CommandContext(t.Context(), d.Binary, "--config", d.ConfigPath, "--watch-only"))
	must(t, err)
	defer process.Kill()
	eventually(t, time.Minute, "acnsd starts", func() bool {
		state, err := control.Client{Path: d.Control}.Router(t.Context())
		return err == nil && state.WatchOnly
	})

	stopCapture := startCapture(t, p.Server.Port())
	transfer := operatorUpload(t, p)
	stream := startUDP(t, traffic.UDP{Ends: upload(p), Size: 1200, Interval: 3 * time.Millisecond})
	eventually(t, operatorWait, "acnsd counts what it would do", func() bool {
		b := operatorStatus(t, d).Bottlenecks[0]
		return b.Freeze+b.Fallback > 0 && b.Dropped > 0 && transfer.Received() > 600_000
	})
	stream.Stop()
	eventually(t, operatorWait, "every datagram arrives", func() bool {
		sent, received := stream.Counts()
		return sent == received
	})
	requests := 0
	for _, packet := range stopCapture() {
		f, ok := frame.Parse(packet.Data)
		if ok && f.Bits().ECN == protocol.CE {
			t.Fatalf("a packet of %v arrived marked", f.Source())
		}
		if ok && f.Bits().Open() {
			requests++
		}
	}
	if requests == 0 {
		t.Error("no request arrived, so none could have been changed")
	}
	must(t, process.Signal(syscall.SIGTERM))
	must(t, process.Wait())
}
