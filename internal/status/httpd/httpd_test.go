package httpd

import (
	"io"
	"log/slog"
	"net"
	"net/http"
	"strings"
	"testing"

	"go.uber.org/goleak"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func TestEachRequestGetsItsAnswer(t *testing.T) {
	listener, err := Listen(t.Context(), "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	mux := http.NewServeMux()
	mux.HandleFunc("GET /text", func(w http.ResponseWriter, _ *http.Request) { _, _ = io.WriteString(w, "hello") })
	mux.HandleFunc("GET /empty", func(http.ResponseWriter, *http.Request) {})
	mux.HandleFunc("GET /broken", func(http.ResponseWriter, *http.Request) { panic("broken") })
	stop := Serve(listener, mux, slog.New(slog.DiscardHandler))
	send := func(request string) net.Conn {
		conn, err := new(net.Dialer).DialContext(t.Context(), "tcp", listener.Addr().String())
		if err == nil {
			t.Cleanup(func() { _ = conn.Close() })
			_, err = io.WriteString(conn, request)
		}
		if err != nil {
			t.Fatal(err)
		}
		return conn
	}
	silent := send("GET /te")

	const tooLong = "GET /text HTTP/1.1\r\nX: "
	for request, want := range map[string][2]string{
		"GET /text HTTP/1.0\r\n\r\n":                                    {"HTTP/1.1 200", "\r\n\r\nhello"},
		"HEAD /text HTTP/1.1\r\nHost: a\r\n\r\n":                        {"HTTP/1.1 200", "\r\n\r\n"},
		"GET /empty HTTP/1.1\r\nHost: a\r\n\r\n":                        {"HTTP/1.1 200", "\r\n\r\n"},
		"POST /text HTTP/1.1\r\nHost: a\r\nContent-Length: 2\r\n\r\nhi": {"HTTP/1.1 405", "\n"},
		"nonsense\r\n\r\n":                                              {"HTTP/1.1 400", "too slow\n"},
		tooLong + strings.Repeat("x", maxRequestBytes-len(tooLong)):     {"HTTP/1.1 431", "too long\n"},
		"GET /broken HTTP/1.0\r\n\r\n":                                  {"", ""},
	} {
		got, err := io.ReadAll(send(request))
		if text := string(got); err != nil || !strings.HasPrefix(text, want[0]) || !strings.HasSuffix(text, want[1]) {
			t.Errorf("%.40q gave %q, %v", request, text, err)
		}
	}
	stop()
	if _, err := io.ReadAll(silent); err != nil {
		t.Errorf("the stop left a waiting client with %v", err)
	}
}
