// Package metrics serves a daemon's state to Prometheus, and answers health
// checks. No metric has a label for a flow.
package metrics

import (
	"context"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"strings"

	"acns/internal/status/httpd"
)

// Serve answers with handler on a TCP address until stop is called.
func Serve(ctx context.Context, address string, handler http.Handler, log *slog.Logger) (stop func(), err error) {
	listener, err := new(net.ListenConfig).Listen(ctx, "tcp", address)
	if err != nil {
		return nil, fmt.Errorf(`metrics: %w; set "metrics" to a free port on an address of this machine`, err)
	}
	return httpd.Serve(listener, handler, log), nil
}

// handler serves /metrics from collect, and /healthz from problems.
func handler(collect func(emitter), problems func() []string) http.Handler {
	mux := http.NewServeMux()
	mux.HandleFunc("GET /metrics", func(w http.ResponseWriter, _ *http.Request) {
		e := emitter{out: scrape{}}
		collect(e)
		goRuntime(e)
		process(e)
		w.Header().Set("Content-Type", "text/plain; version=0.0.4; charset=utf-8")
		_, _ = io.WriteString(w, e.out.String())
	})
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) {
		if found := problems(); len(found) > 0 {
			http.Error(w, strings.Join(found, "\n"), http.StatusServiceUnavailable)
			return
		}
		_, _ = io.WriteString(w, "ok\n")
	})
	return mux
}
