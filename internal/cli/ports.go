package cli

import (
	"context"
	"fmt"
	"net"
	"net/http"

	"acns/internal/cli/web"
	"acns/internal/status"
	"acns/internal/status/httpd"
)

// listen opens the TCP ports that e names: all of them, or none.
func (s *session[Config]) listen(ctx context.Context, e endpoints) error {
	for _, port := range []struct {
		key, address string
		serve        func(net.Listener) (stop func())
	}{
		{"metrics", e.metrics, func(l net.Listener) func() { return httpd.Serve(l, http.HandlerFunc(s.serveMetrics), s.log) }},
		{"web", e.web, func(l net.Listener) func() { return web.Serve(l, e.web, s.pageSource(), s.log) }},
	} {
		if port.address == "" {
			continue
		}
		listener, err := httpd.Listen(ctx, port.address)
		if err != nil {
			s.closePorts()
			return fmt.Errorf(`%s: %w; set "%[1]s" to a free port on an address of this machine`, port.key, err)
		}
		s.stops = append(s.stops, port.serve(listener))
	}
	return nil
}

// closePorts returns once no request is being answered.
func (s *session[Config]) closePorts() {
	for _, stop := range s.stops {
		stop()
	}
	s.stops = nil
}

func (s *session[Config]) serveMetrics(w http.ResponseWriter, r *http.Request) {
	if !s.started.Load() {
		http.Error(w, "starting", http.StatusServiceUnavailable)
		return
	}
	s.service.metrics.ServeHTTP(w, r)
}

// pageSource gives the page nothing to show until the daemon has started.
func (s *session[Config]) pageSource() web.Daemon {
	return web.Daemon{
		Status: func() status.Router {
			if !s.started.Load() {
				return status.Router{}
			}
			return s.service.web.Status()
		},
		Flows: func() []status.Flow {
			if !s.started.Load() {
				return nil
			}
			return s.service.web.Flows()
		},
	}
}
