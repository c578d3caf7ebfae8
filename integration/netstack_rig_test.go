package integration

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"sync"
	"sync/atomic"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"acns/internal/lab/network"
	"acns/internal/lab/traffic"
)

// netstackChunk is the bytes that are written or compared at once. Any size serves.
const netstackChunk = 32 << 10

// netstackPath returns the program in netstack/, which scripts/test builds beforehand.
var netstackPath = sync.OnceValues(func() (string, error) {
	if path := os.Getenv("ACNS_NETSTACK"); path != "" {
		return path, nil
	}
	path := filepath.Join(buildDir, "netstack")
	cmd := exec.CommandContext(context.Background(), "go", "build", "-C", "netstack", "-buildvcs=false", "-trimpath", "-o", path)
	cmd.Env = append(os.Environ(), "CGO_ENABLED=0")
	if out, err := cmd.CombinedOutput(); err != nil {
		return "", fmt.Errorf("build netstack: %w\n%s", err, out)
	}
	return path, nil
})

// netstackTransfer is a transfer between gVisor's TCP on the client and Linux's on
// the server. Its receiver compares every byte.
type netstackTransfer struct {
	download bool
	port     uint16
	server   *net.TCPConn
	client   *network.Process
	input    io.Closer // the client's

	report   atomic.Pointer[traffic.Info] // the client's latest
	stop     atomic.Bool
	sent     int64 // valid once ended has given both outcomes
	received atomic.Int64
	ended    chan error // the sender's outcome and the receiver's
}

// startNetstack takes the client's IPv4 address from its kernel, and starts a transfer.
func (r *rig) startNetstack(download bool) *netstackTransfer {
	r.Helper()
	var listener *net.TCPListener
	must(r, r.path.Server.Do(func() error {
		lc := net.ListenConfig{}
		lc.SetMultipathTCP(false)
		l, err := lc.Listen(r.Context(), "tcp4", r.path.Server.IPv4.String()+":0")
		listener, _ = l.(*net.TCPListener)
		return err
	}))
	defer listener.Close()

	tr := &netstackTransfer{download: download, ended: make(chan error, 2)}
	tr.report.Store(&traffic.Info{})
	input, output, reports := r.runNetstack(tr, listener.Addr())
	must(r, listener.SetDeadline(time.Now().Add(steeringPatience)))
	var err error
	tr.server, err = listener.AcceptTCP()
	must(r, err)
	tr.port = netip.MustParseAddrPort(listener.Addr().String()).Port()

	to, end, from := io.Writer(input), input.Close, io.Reader(tr.server)
	if tr.input = input; download {
		to, end, from = tr.server, tr.server.CloseWrite, output
		must(r, onSocket(tr.server, func(fd int) error { return unix.SetsockoptString(fd, unix.IPPROTO_TCP, unix.TCP_CONGESTION, "cubic") }))
	}
	var running sync.WaitGroup
	running.Go(func() { tr.ended <- errors.Join(tr.send(to), end()) })
	running.Go(func() { tr.ended <- tr.receive(from) })
	running.Go(func() { tr.follow(reports) })
	r.Cleanup(func() {
		tr.client.Kill()
		_ = tr.server.Close() // may be closed already
		running.Wait()
	})
	return tr
}

// runNetstack starts tr's client, and returns the test's ends of its pipes.
func (r *rig) runNetstack(tr *netstackTransfer, server net.Addr) (input, output, reports *os.File) {
	r.Helper()
	program, err := netstackPath()
	must(r, err)
	var gateway net.HardwareAddr
	must(r, r.path.Router.WithLink(network.LAN, func(l netlink.Link) error {
		gateway = l.Attrs().HardwareAddr
		return nil
	}))
	feedTool(r, r.path.Client.Namespace, "ip -4 address flush dev "+network.HostInterface)

	pipe := func() (from, to *os.File) {
		from, to, err := os.Pipe()
		must(r, err)
		r.Cleanup(func() { _, _ = from.Close(), to.Close() }) // may be closed already
		return from, to
	}
	stdin, input := pipe()
	output, stdout := pipe()
	reports, reporter := pipe()
	cmd := exec.CommandContext(r.Context(), program, network.HostInterface, r.path.Client.IPv4.String(), gateway.String(), server.String())
	cmd.Stdin, cmd.Stdout, cmd.Stderr, cmd.ExtraFiles = stdin, stdout, r.Output(), []*os.File{reporter}
	tr.client, err = r.path.Client.Start(cmd)
	must(r, err)
	r.Cleanup(tr.client.Kill)
	must(r, errors.Join(stdin.Close(), stdout.Close(), reporter.Close()))
	return input, output, reports
}

// testStream returns the same endless random bytes each time.
func testStream() *rand.ChaCha8 { return rand.NewChaCha8([32]byte{}) }

func (tr *netstackTransfer) send(to io.Writer) error {
	for stream := testStream(); !tr.stop.Load(); tr.sent += netstackChunk {
		if _, err := io.CopyN(to, stream, netstackChunk); err != nil {
			return err
		}
	}
	return nil
}

func (tr *netstackTransfer) receive(from io.Reader) error {
	stream, got, want := testStream(), make([]byte, netstackChunk), make([]byte, netstackChunk)
	for {
		n, err := from.Read(got)
		_, _ = stream.Read(want[:n]) // never fails
		switch {
		case !bytes.Equal(got[:n], want[:n]):
			return fmt.Errorf("%w after byte %d", traffic.ErrCorrupt, tr.Received())
		case errors.Is(err, io.EOF):
			return nil
		case err != nil:
			return err
		}
		tr.received.Add(int64(n))
	}
}

// follow keeps the client's latest report, until the client ends.
func (tr *netstackTransfer) follow(reports io.Reader) {
	for lines := json.NewDecoder(reports); ; {
		var info traffic.Info
		if lines.Decode(&info) != nil {
			return
		}
		tr.report.Store(&info)
	}
}

// Received returns the bytes that have arrived intact.
func (tr *netstackTransfer) Received() int64 { return tr.received.Load() }

// Info returns the sender's RTT and its counts of segments.
func (tr *netstackTransfer) Info() traffic.Info {
	if tr.download {
		return linuxSender{tr.server}.Info()
	}
	return *tr.report.Load()
}

// finish stops sending, and checks that all has arrived and that the client ends well.
func (tr *netstackTransfer) finish(r *rig) {
	r.Helper()
	tr.stop.Store(true)
	eventually(r, steeringPatience, "the rest of the transfer arrives", func() bool { return len(tr.ended) == cap(tr.ended) })
	must(r, errors.Join(<-tr.ended, <-tr.ended))
	if tr.Received() != tr.sent {
		r.Fatalf("%d bytes were sent, and %d arrived", tr.sent, tr.Received())
	}
	_, _ = tr.input.Close(), tr.server.Close() // an upload's input is closed already
	select {
	case <-tr.client.Done():
		must(r, tr.client.Wait())
	case <-time.After(steeringPatience):
		r.Fatal("netstack does not end")
	}
}
