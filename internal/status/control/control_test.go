package control_test

import (
	"errors"
	"io"
	"io/fs"
	"log/slog"
	"net"
	"net/http"
	"net/netip"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"go.uber.org/goleak"

	"acns/internal/status"
	"acns/internal/status/control"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

var quiet = slog.New(slog.DiscardHandler)

func router() http.Handler {
	return control.RouterHandler(
		func() status.Router { return status.Router{Law: "share"} },
		func() []status.Flow {
			return []status.Flow{{RateBPS: 1}, {RateBPS: 3, Source: netip.MustParseAddrPort("[2001:db8::1]:80")}, {RateBPS: 2}}
		})
}

func must(tb testing.TB, err error) {
	tb.Helper()
	if err != nil {
		tb.Fatal(err)
	}
}

func wantError(t *testing.T, err error, text string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), text) {
		t.Errorf("got %v, want an error with %q", err, text)
	}
}

func socketPath(tb testing.TB) string {
	tb.Helper()
	return filepath.Join(tb.TempDir(), "s")
}

func serve(tb testing.TB, path string, handler http.Handler) control.Client {
	tb.Helper()
	socket, err := control.Claim(tb.Context(), path)
	must(tb, err)
	tb.Cleanup(func() { must(tb, socket.Close()) })
	must(tb, socket.Serve(handler, quiet))
	return control.Client{Path: path}
}

func TestFlowsComeFastestFirst(t *testing.T) {
	client := serve(t, socketPath(t), router())
	for limit, want := range map[int]int{0: 3, 2: 2, 9: 3} {
		flows, err := client.Flows(t.Context(), limit)
		must(t, err)
		if len(flows) != want || flows[0].Source.Port() != 80 || flows[1].RateBPS != 2 {
			t.Errorf("limit %d gave %+v", limit, flows)
		}
	}
	_, err := client.Flows(t.Context(), -1)
	wantError(t, err, "whole number")
}

func TestAnEmptyTableIsAnEmptyList(t *testing.T) {
	client := serve(t, socketPath(t), control.HostHandler(
		func() status.Host { return status.Host{} }, func() []status.Connection { return nil }))
	if connections, err := client.Connections(t.Context(), 0); err != nil || connections == nil || len(connections) != 0 {
		t.Errorf("got %#v, %v", connections, err)
	}
	_, err := client.Router(t.Context())
	wantError(t, err, `belongs to "acns-agent"`)
}

func TestTheSocketExistsOnlyWhileServing(t *testing.T) {
	defer syscall.Umask(syscall.Umask(0))
	path := filepath.Join(t.TempDir(), "new", "s")
	socket, err := control.Claim(t.Context(), path)
	must(t, err)
	_, err = control.Client{Path: path}.Router(t.Context())
	wantError(t, err, "not running")
	if _, err = control.Claim(t.Context(), path); !errors.Is(err, control.ErrInUse) {
		t.Errorf("a claim beside a starting daemon gave %v", err)
	}

	must(t, socket.Serve(router(), quiet))
	info, err := os.Stat(path)
	must(t, err)
	if info.Mode() != fs.ModeSocket|0o660 {
		t.Errorf("the mode is %v", info.Mode())
	}
	must(t, socket.Close())
	if left, _ := os.ReadDir(filepath.Dir(path)); len(left) > 0 {
		t.Errorf("left behind: %v", left)
	}
}

func TestALiveSocketIsLeftAlone(t *testing.T) {
	client := serve(t, socketPath(t), router())
	if _, err := control.Claim(t.Context(), client.Path); !errors.Is(err, control.ErrInUse) {
		t.Errorf("a second claim gave %v", err)
	}
	if state, err := client.Router(t.Context()); err != nil || state.Law != "share" {
		t.Errorf("the first daemon answers %+v, %v", state, err)
	}
}

func TestAStaleSocketIsReplaced(t *testing.T) {
	path := socketPath(t)
	for _, name := range []string{path, path + "~"} {
		dead, err := net.ListenUnix("unix", &net.UnixAddr{Name: name, Net: "unix"})
		must(t, err)
		dead.SetUnlinkOnClose(false)
		must(t, dead.Close())
	}
	_, err := control.Client{Path: path}.Router(t.Context())
	wantError(t, err, "has died")
	_, err = serve(t, path, router()).Router(t.Context())
	must(t, err)
}

func TestAnotherKindOfFileIsLeftAlone(t *testing.T) {
	path := socketPath(t)
	must(t, os.WriteFile(path, []byte("precious"), 0o600))
	_, err := control.Claim(t.Context(), path)
	wantError(t, err, "not a socket")
	if info, err := os.Stat(path); err != nil || info.Size() == 0 {
		t.Errorf("the file is gone: %v", err)
	}
}

func TestCloseSparesASuccessor(t *testing.T) {
	path := socketPath(t)
	first, err := control.Claim(t.Context(), path)
	must(t, err)
	must(t, first.Serve(router(), quiet))
	first.Stop()
	second := serve(t, path, router())
	must(t, first.Close())
	_, err = second.Router(t.Context())
	must(t, err)
}

// exchange sends raw bytes, and returns all that comes back.
func exchange(t *testing.T, path string, request []byte) string {
	t.Helper()
	conn, err := net.DialUnix("unix", nil, &net.UnixAddr{Name: path, Net: "unix"})
	must(t, err)
	defer func() { _ = conn.Close() }()
	must(t, conn.SetDeadline(time.Now().Add(20*time.Second)))
	_, _ = conn.Write(request) // The server may hang up before the end.
	_ = conn.CloseWrite()
	answer, err := io.ReadAll(conn)
	if errors.Is(err, os.ErrDeadlineExceeded) {
		t.Fatal("the server neither answered nor hung up")
	}
	return string(answer)
}

func TestRequestsAreBounded(t *testing.T) {
	client := serve(t, socketPath(t), router())
	silent, err := new(net.Dialer).DialContext(t.Context(), "unix", client.Path)
	must(t, err)
	defer func() { _ = silent.Close() }()
	for request, want := range map[string]string{
		"GET /v1/status?" + strings.Repeat("x", 1<<20): "431",
		"POST /v1/status HTTP/1.0\r\n\r\n":             "405",
		"GET /v1/status HTTP/1.0\r\n\r\n":              "200",
	} {
		if answer := exchange(t, client.Path, []byte(request)); !strings.Contains(answer, " "+want+" ") {
			t.Errorf("%.30q gave %.60q, want %s", request, answer, want)
		}
	}
}

func FuzzRequest(f *testing.F) {
	for _, seed := range []string{
		"", "status\n", "\x00\xff", "GET /v1/flows?limit=99999999999999999999 HTTP/1.0\r\n\r\n", "GET /v1/flows?limit=1 HTTP/1.1\r\nHost: x\r\n\r\n",
		"GET /v1/status HTTP/1.1\r\nHost: x\r\nTransfer-Encoding: chunked\r\n\r\nffffff\r\n",
	} {
		f.Add([]byte(seed))
	}
	client := serve(f, socketPath(f), router())
	f.Fuzz(func(t *testing.T, request []byte) {
		if answer := exchange(t, client.Path, request); answer != "" && !strings.HasPrefix(answer, "HTTP/1.") {
			t.Errorf("the answer is %q", answer)
		}
		_, err := client.Router(t.Context())
		must(t, err)
	})
}
