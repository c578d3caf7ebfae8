package agent

import (
	"cmp"
	"fmt"
	"strings"
	"time"

	"acns/internal/status"
)

// Status returns the agent's state, without its Version.
func (a *Agent) Status() status.Host {
	a.mu.Lock()
	defer a.mu.Unlock()
	s := status.Host{
		UptimeSeconds: time.Since(a.started).Seconds(),
		Variant:       string(a.cfg.Variant),
		ACNS:          a.cfg.ACNS,
		Interfaces:    a.ports.names(),
		Algorithms:    map[string]string{},
	}
	if a.closed {
		s.Problem = "the agent has stopped"
		return s
	}
	for variant, name := range a.host.Algorithms() {
		s.Algorithms[string(variant)] = name
	}
	s.Problem = cmp.Or(a.settings.problem(s.Algorithms[s.Variant], s.ACNS), a.portProblem())

	var err error
	if s.Events, err = a.host.Events(); err == nil {
		s.Connections, err = a.host.Tracked()
	}
	if err != nil {
		s.Problem = cmp.Or(s.Problem, err.Error())
	} else if s.Connections >= a.cfg.MaxConnections {
		s.Problem = cmp.Or(s.Problem, fmt.Sprintf("the connection table is full; raise max_connections from %d", a.cfg.MaxConnections))
	}
	return s
}

func (a *Agent) portProblem() string {
	switch {
	case a.ports.failure != "":
		return a.ports.failure
	case len(a.ports.absent) > 0:
		return "waiting for interface " + strings.Join(a.ports.absent, ", ")
	case a.cfg.ACNS && len(a.ports.attached) == 0:
		return "waiting for an interface other than loopback"
	}
	return ""
}

// Connections describes the namespace's TCP connections.
func (a *Agent) Connections() []status.Connection {
	a.mu.Lock()
	defer a.mu.Unlock()
	if a.closed {
		return nil
	}
	connections, err := a.host.Connections()
	if err != nil {
		a.log.Warn("cannot list the connections", "error", err)
	}
	all := make([]status.Connection, len(connections))
	for i, c := range connections {
		all[i] = status.Connection{
			Local: c.Local, Remote: c.Remote,
			Negotiated: string(c.Mode), Reason: c.Reason,
			Variant: cmp.Or(string(c.Variant), c.Algorithm),
			Window:  c.Window, RTTMS: milliseconds(c.RTT), MinRTTMS: milliseconds(c.MinRTT),
			Normal: uint64(c.Normal), Freeze: uint64(c.Freeze), Fallback: uint64(c.Fallback),
			Trend: c.Trend,
		}
	}
	return all
}

func milliseconds(d time.Duration) float64 { return float64(d) / float64(time.Millisecond) }
