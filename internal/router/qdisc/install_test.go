package qdisc

import (
	"bytes"
	"log/slog"
	"strings"
	"testing"

	"github.com/mdlayher/netlink"
	"github.com/mdlayher/netlink/nltest"
	"golang.org/x/sys/unix"
)

// kernelWithOnlyTBF answers as a kernel that has no other qdisc.
func kernelWithOnlyTBF(t *testing.T) *Conn {
	t.Helper()
	var root []byte
	conn := &Conn{nl: nltest.Dial(func(requests []netlink.Message) ([]netlink.Message, error) {
		request := requests[0]
		n, err := parseNode(request)
		switch {
		case err != nil:
			return nil, err
		case request.Header.Type == unix.RTM_GETQDISC && root != nil:
			request.Header.Type, request.Data = unix.RTM_NEWQDISC, root
			return []netlink.Message{request}, nil
		case request.Header.Type == unix.RTM_NEWQDISC && n.Kind == "tbf":
			root = request.Data
		case request.Header.Type == unix.RTM_NEWQDISC:
			return nltest.Error(int(unix.ENOENT), requests)
		}
		return nltest.Error(0, requests)
	})}
	t.Cleanup(func() { _ = conn.nl.Close() })
	return conn
}

func TestWithoutHTBThereIsOneFIFO(t *testing.T) {
	var log bytes.Buffer
	conn := kernelWithOnlyTBF(t)
	s, err := NewShaper(conn, t.TempDir(), slog.New(slog.NewTextHandler(&log, nil)))
	if err != nil {
		t.Fatal(err)
	}
	for range 3 {
		if repaired, err := s.Shape(ethernet, Shape{Rate: 125_000, Express: true, Variable: true}); repaired || err != nil {
			t.Fatalf("repaired: %v, error: %v", repaired, err)
		}
	}
	if n := strings.Count(log.String(), "CONFIG_NET_SCH_HTB"); n != 1 {
		t.Errorf("the log names the cause %d times:\n%s", n, &log)
	}
	q, err := conn.Find(ethernet, 0)
	if err != nil || q.Lanes || q.Rate != 125_000 {
		t.Fatalf("found %+v, %v", q, err)
	}
	if err := conn.SetRate(q, 50_000); err != nil {
		t.Fatal(err)
	}
	if after, err := conn.Find(ethernet, 0); err != nil || after.Rate != 50_000 || after.Limit != q.Limit {
		t.Errorf("after a change of rate, found %+v, %v", after, err)
	}
}
