// Package control is the daemons' control socket: read-only JSON over HTTP
// over a Unix socket, which only root and the daemon's group can open.
package control

import (
	"bufio"
	"cmp"
	"encoding/json"
	"log/slog"
	"net/http"
	"slices"
	"strconv"

	"acns/internal/status"
	"acns/internal/status/httpd"
)

const (
	statusPath = "/v1/status"
	flowsPath  = "/v1/flows"

	// The Server header tells a client which daemon it has reached.
	routerName = "acnsd"
	hostName   = "acns-agent"
)

// Serve makes the socket appear, and answers with handler until Close.
func (s *Socket) Serve(handler http.Handler, log *slog.Logger) error {
	s.stop = httpd.Serve(s.listener, handler, log)
	return s.publish()
}

// RouterHandler answers for acnsd. It lists flows fastest first, and may
// reorder the slice that flows returns.
func RouterHandler(state func() status.Router, flows func() []status.Flow) http.Handler {
	return handler(routerName, state, flows, func(a, b status.Flow) int {
		if a.RateBPS != b.RateBPS {
			return cmp.Compare(b.RateBPS, a.RateBPS)
		}
		return cmp.Or(a.Source.Compare(b.Source), a.Destination.Compare(b.Destination))
	})
}

// HostHandler answers for acns-agent. It lists connections by window, widest
// first, and may reorder the slice that connections returns.
func HostHandler(state func() status.Host, connections func() []status.Connection) http.Handler {
	return handler(hostName, state, connections, func(a, b status.Connection) int {
		if a.Window != b.Window {
			return cmp.Compare(b.Window, a.Window)
		}
		return cmp.Or(a.Local.Compare(b.Local), a.Remote.Compare(b.Remote))
	})
}

func handler[State, Row any](name string, state func() State, rows func() []Row, order func(a, b Row) int) http.Handler {
	// A copy of a full table is large, so there is one at a time.
	turn := make(chan struct{}, 1)
	mux := http.NewServeMux()
	mux.HandleFunc("GET "+statusPath, func(w http.ResponseWriter, _ *http.Request) {
		if err := json.NewEncoder(w).Encode(state()); err != nil {
			http.Error(w, err.Error(), http.StatusInternalServerError)
		}
	})
	mux.HandleFunc("GET "+flowsPath, func(w http.ResponseWriter, r *http.Request) {
		limit, err := strconv.Atoi(cmp.Or(r.URL.Query().Get("limit"), "0"))
		if err != nil || limit < 0 {
			http.Error(w, "limit must be a whole number; 0 lists all", http.StatusBadRequest)
			return
		}
		select {
		case turn <- struct{}{}:
			defer func() { <-turn }()
		case <-r.Context().Done():
			return
		}
		all := rows()
		slices.SortFunc(all, order)
		if limit > 0 && limit < len(all) {
			all = all[:limit]
		}
		writeArray(w, all)
	})
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Server", name)
		w.Header().Set("Content-Type", "application/json")
		mux.ServeHTTP(w, r)
	})
}

// writeArray encodes row by row, so the text is never in memory as a whole.
// After a failure the array stays open, which no client takes for an answer.
func writeArray[Row any](w http.ResponseWriter, rows []Row) {
	out := bufio.NewWriter(w)
	encoder := json.NewEncoder(out)
	_ = out.WriteByte('[')
	for i := range rows {
		if i > 0 {
			_ = out.WriteByte(',')
		}
		if encoder.Encode(&rows[i]) != nil {
			return
		}
	}
	_, _ = out.WriteString("]\n")
	_ = out.Flush()
}
