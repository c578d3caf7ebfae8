// Package metrics serves a daemon's state to Prometheus, and answers health
// checks. No metric has a label for a flow.
package metrics

import (
	"io"
	"net/http"
	"strings"
)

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
