// Package web serves acnsd's live page. The page only reads, and all its readers
// share one snapshot a second, so their number and speed cost the packets nothing.
package web

import (
	"context"
	"embed"
	"encoding/json"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"os"
	"slices"
	"strings"
	"sync"
	"time"

	"acns/internal/status"
	"acns/internal/status/httpd"
)

//go:embed page
var assets embed.FS

// Daemon is what the page shows. Its functions are called from several goroutines.
type Daemon struct {
	Status func() status.Router
	Flows  func() []status.Flow
}

// Serve records the daemon's history and answers on listener until stop is
// called. address is the listener's, as the user wrote it.
func Serve(listener net.Listener, address string, d Daemon, log *slog.Logger) (stop func()) {
	s := &site{daemon: d, names: knownNames(address)}
	ctx, cancel := context.WithCancel(context.Background())
	var recording sync.WaitGroup
	recording.Go(func() { s.record(ctx) })
	stopServing := httpd.Serve(listener, s.handler(), log)
	return func() {
		cancel()
		stopServing()
		recording.Wait()
	}
}

type site struct {
	daemon  Daemon
	names   []string // by which a browser may ask for the page
	history history

	mu       sync.Mutex // never held while a reader is written to
	snapshot []byte
	staleAt  time.Time
}

func (s *site) record(ctx context.Context) {
	tick := time.NewTicker(readEvery)
	defer tick.Stop()
	for {
		s.history.add(s.daemon.Status())
		select {
		case <-ctx.Done():
			return
		case <-tick.C:
		}
	}
}

// live returns the latest snapshot as JSON.
func (s *site) live() ([]byte, error) {
	// Listing a large table takes a while, so it may use only this part of the time.
	const fresh, restFactor = 900 * time.Millisecond, 20
	s.mu.Lock()
	defer s.mu.Unlock()
	if began := time.Now(); !began.Before(s.staleAt) {
		text, err := json.Marshal(describe(s.daemon.Status(), s.daemon.Flows(), s.history.points()))
		if err != nil {
			return nil, err
		}
		s.snapshot, s.staleAt = text, time.Now().Add(max(fresh, restFactor*time.Since(began)))
	}
	return s.snapshot, nil
}

func (s *site) handler() http.Handler {
	mux := http.NewServeMux()
	serve := func(path, kind string, read func() ([]byte, error)) {
		mux.HandleFunc("GET "+path, func(w http.ResponseWriter, _ *http.Request) {
			body, err := read()
			if err != nil {
				http.Error(w, err.Error(), http.StatusInternalServerError)
				return
			}
			w.Header().Set("Content-Type", kind+"; charset=utf-8")
			_, _ = w.Write(body)
		})
	}
	asset := func(name string) func() ([]byte, error) {
		return func() ([]byte, error) { return assets.ReadFile("page/" + name) }
	}
	serve("/{$}", "text/html", asset("index.html"))
	serve("/page.css", "text/css", asset("page.css"))
	serve("/page.js", "text/javascript", asset("page.js"))
	serve("/live.json", "application/json", s.live)

	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		h := w.Header()
		h.Set("Content-Security-Policy", "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; "+
			"img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'")
		h.Set("Cross-Origin-Resource-Policy", "same-origin")
		h.Set("X-Content-Type-Options", "nosniff")
		h.Set("Cache-Control", "no-store")
		if !s.knows(r) {
			http.Error(w, "acnsd does not go by that name; open the page by the router's address", http.StatusForbidden)
			return
		}
		mux.ServeHTTP(w, r)
	})
}

// knownNames lists the router's names that no outside domain can have.
func knownNames(address string) []string {
	names := []string{"localhost"}
	if host, _, err := net.SplitHostPort(address); err == nil && host != "" {
		names = append(names, strings.ToLower(host))
	}
	if host, err := os.Hostname(); err == nil {
		for _, domain := range []string{"", ".lan", ".local", ".home.arpa"} {
			names = append(names, strings.ToLower(host)+domain)
		}
	}
	return names
}

// knows reports whether a request names this router. Any web site can point a
// name of its own at the router's address, and its scripts could then read the
// page. The port is free, since a tunnel may change it.
func (s *site) knows(r *http.Request) bool {
	host, _, err := net.SplitHostPort(r.Host)
	if err != nil {
		host = strings.Trim(r.Host, "[]")
	}
	asked, err := netip.ParseAddr(host)
	if err != nil {
		return slices.Contains(s.names, strings.TrimSuffix(strings.ToLower(host), "."))
	}
	local, _ := r.Context().Value(http.LocalAddrContextKey).(*net.TCPAddr)
	return asked.IsLoopback() || asked.Unmap().WithZone("") == local.AddrPort().Addr().Unmap().WithZone("")
}
