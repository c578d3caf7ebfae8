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

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"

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
	registry := prometheus.NewRegistry()
	registry.MustRegister(collector(collect), collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	mux := http.NewServeMux()
	mux.Handle("GET /metrics", promhttp.HandlerFor(registry, promhttp.HandlerOpts{ErrorHandling: promhttp.ContinueOnError}))
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) {
		if found := problems(); len(found) > 0 {
			http.Error(w, strings.Join(found, "\n"), http.StatusServiceUnavailable)
			return
		}
		_, _ = io.WriteString(w, "ok\n")
	})
	return mux
}

// collector makes its metrics from a fresh reading at each scrape.
type collector func(emitter)

// Describe sends nothing, since which metrics exist depends on the reading.
func (collector) Describe(chan<- *prometheus.Desc) {}

func (c collector) Collect(out chan<- prometheus.Metric) { c(emitter{out: out}) }

// emitter sends metrics that share a prefix and labels.
type emitter struct {
	out    chan<- prometheus.Metric
	prefix string
	labels prometheus.Labels
}

func (e emitter) with(label, value string) emitter {
	labels := prometheus.Labels{label: value}
	for name, v := range e.labels {
		labels[name] = v
	}
	e.labels = labels
	return e
}

func (e emitter) send(kind prometheus.ValueType, name, help string, value float64) {
	desc := prometheus.NewDesc(e.prefix+name, help, nil, e.labels)
	metric, err := prometheus.NewConstMetric(desc, kind, value)
	if err != nil {
		metric = prometheus.NewInvalidMetric(desc, err)
	}
	e.out <- metric
}

func (e emitter) gauge(name, help string, value float64) {
	e.send(prometheus.GaugeValue, name, help, value)
}

func (e emitter) counter(name, help string, value uint64) {
	e.send(prometheus.CounterValue, name+"_total", help, float64(value))
}

func (e emitter) flag(name, help string, set bool) {
	if set {
		e.gauge(name, help, 1)
	} else {
		e.gauge(name, help, 0)
	}
}
