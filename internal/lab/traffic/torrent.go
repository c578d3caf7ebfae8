package traffic

import (
	"bytes"
	"context"
	_ "embed"
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"sync"

	"golang.org/x/sync/errgroup"

	"acns/internal/lab/network"
)

const (
	// TorrentBytes is the size of the torrent. What arrives of it is written to temporary
	// files, so a run must carry no more.
	TorrentBytes int64 = 2 << 30
	// MaxPeers bounds the sessions of libtorrent, each of which has threads of its own.
	MaxPeers = 64
)

//go:embed torrent.py
var torrentScript string

// ErrNoLibtorrent says that a torrent cannot run here.
var ErrNoLibtorrent = errors.New("a torrent needs libtorrent for Python; install python3-libtorrent")

// findPython tries the system's Python first, since one on the PATH may not see its packages.
var findPython = sync.OnceValues(func() (string, error) {
	for _, python := range []string{"/usr/bin/python3", "python3"} {
		if exec.Command(python, "-I", "-c", "import libtorrent").Run() == nil {
			return python, nil
		}
	}
	return "", ErrNoLibtorrent
})

// CheckLibtorrent returns ErrNoLibtorrent if that applies. Its first call takes a moment.
func CheckLibtorrent() error {
	_, err := findPython()
	return err
}

// Torrent describes a transfer by libtorrent over uTP, between the client and some peers on
// the server. In an upload the client seeds to them all, and in a download they to it.
// The first peer has the server's Port, and the others free ones.
type Torrent struct {
	Ends
	Peers int
}

// Swarm is a running Torrent. libtorrent checks each piece against its hash.
type Swarm struct{ job }

// torrentSide is the argument of torrent.py.
type torrentSide struct {
	Listen      []netip.AddrPort `json:"listen"` // a session for each
	PeerAddress netip.Addr       `json:"peer_address"`
	PeerPorts   []uint16         `json:"peer_ports"`
	Seeds       bool             `json:"seeds"`
	Size        int64            `json:"size"`
	DSCP        uint8            `json:"dscp"`
	Directory   string           `json:"directory"`
}

// torrentReport is a line that torrent.py prints.
type torrentReport struct {
	Ports    []uint16 `json:"ports"`
	Received int64    `json:"received"`
	Corrupt  int64    `json:"corrupt"` // bytes
}

// StartTorrent starts the peers and then the client, in the background. The end of ctx
// stops them.
func StartTorrent(ctx context.Context, cfg Torrent) (*Swarm, error) {
	python, err := findPython()
	if err != nil {
		return nil, err
	}
	dir, err := os.MkdirTemp("", "acnslab-torrent-")
	if err != nil {
		return nil, err
	}
	s := new(Swarm)
	s.start(ctx, func(ctx context.Context) error { return errors.Join(s.run(ctx, cfg, python, dir), os.RemoveAll(dir)) })
	return s, nil
}

func (s *Swarm) run(ctx context.Context, cfg Torrent, python, dir string) error {
	peers := torrentSide{
		Listen: []netip.AddrPort{cfg.serverAddr()}, PeerPorts: []uint16{},
		Seeds: cfg.Download, Size: TorrentBytes, DSCP: cfg.DSCP, Directory: filepath.Join(dir, "peers"),
	}
	for range cfg.Peers - 1 {
		peers.Listen = append(peers.Listen, netip.AddrPortFrom(cfg.serverAddr().Addr(), 0))
	}
	client := torrentSide{
		Listen: []netip.AddrPort{netip.AddrPortFrom(cfg.Client.Addr(cfg.IPv6), 0)}, PeerAddress: cfg.serverAddr().Addr(),
		Seeds: !cfg.Download, Size: TorrentBytes, DSCP: cfg.DSCP, Directory: filepath.Join(dir, "client"),
	}
	group, ctx := errgroup.WithContext(ctx)
	group.Go(func() error {
		return s.runSide(ctx, cfg.Server, python, peers, func(ports []uint16) {
			client.PeerPorts = ports
			group.Go(func() error { return s.runSide(ctx, cfg.Client, python, client, func([]uint16) {}) })
		})
	})
	return group.Wait()
}

// runSide runs torrent.py on a host until it fails or ctx ends.
func (s *Swarm) runSide(ctx context.Context, host *network.Host, python string, side torrentSide, listening func(ports []uint16)) error {
	argument, err := json.Marshal(side)
	if err != nil {
		return err
	}
	reports, stdout, err := os.Pipe()
	if err != nil {
		return err
	}
	defer reports.Close()
	var complaints bytes.Buffer
	cmd := exec.CommandContext(ctx, python, "-I", "-c", torrentScript, string(argument))
	cmd.Stdout, cmd.Stderr = stdout, &complaints
	process, err := host.Start(cmd)
	_ = stdout.Close() // the child has its own
	if err != nil {
		return err
	}
	err = s.follow(json.NewDecoder(reports), side.Seeds, listening)
	process.Kill()
	return fmt.Errorf("libtorrent on %s: %w %s", host.Name(), err, bytes.TrimSpace(complaints.Bytes()))
}

// follow reads a side's reports, and returns why it could not go on.
func (s *Swarm) follow(reports *json.Decoder, seeds bool, listening func(ports []uint16)) error {
	for {
		var r torrentReport
		switch err := reports.Decode(&r); {
		case err != nil:
			return err
		case r.Corrupt > 0:
			return fmt.Errorf("%w in pieces of %d bytes", ErrCorrupt, r.Corrupt)
		case r.Ports != nil:
			listening(r.Ports)
		case !seeds:
			s.received.Store(r.Received)
		}
	}
}

// Info is empty, since libtorrent does not tell the state of a uTP connection.
func (*Swarm) Info() Info { return Info{} }
