package bench

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"time"

	"github.com/vishvananda/netlink"

	"acns/config"
	"acns/internal/lab/daemon"
	"acns/internal/lab/network"
	"acns/marker"
)

// Mode is a way to run acnsd on a line.
type Mode string

// The modes.
const (
	Fixed Mode = "fixed" // with the rates that CAKE is given
	Auto  Mode = "auto"  // as "acnsd init" sets it up
	Page  Mode = "page"  // Fixed, with the live page open
)

// The shapers that are not acnsd.
const (
	cake = "cake"
	fifo = "fifo"
)

const (
	// A full frame, and its payload under TCP with timestamps.
	frameBytes, segmentBytes = 1514, 1448
	// uploadPart makes a 50 Mbit/s line one of 50/10.
	uploadPart = 5
	// queueLength is what a FIFO holds: acnsd's own default, and usual for a modem.
	queueLength = 100 * time.Millisecond
	pagePort    = 8080
	// downloadName is what acnsd calls the download in its reports.
	downloadName = network.WAN + ":download"
)

// shaper is what a line's router runs: plain, cake, fifo, or acnsd.
type shaper struct {
	name      string
	dataplane config.Dataplane // empty without acnsd
	mode      Mode
}

func (s shaper) String() string { return s.name }

func acnsd(dataplane config.Dataplane, mode Mode) shaper {
	s := shaper{name: string(dataplane), dataplane: dataplane, mode: mode}
	if mode != Fixed {
		s.name += "+" + string(mode)
	}
	return s
}

// config returns acnsd's file for a download's rate.
func (s shaper) config(rate marker.Rate, page netip.AddrPort) string {
	rates := fmt.Sprintf("rate: %dbit, download: %dbit", 8*rate/uploadPart, 8*rate)
	if s.mode == Auto {
		rates = "rate: auto, download: auto, probe: auto"
	}
	yaml := fmt.Sprintf("bottlenecks:\n  - {interface: %s, %s}\ndataplane: %s\n", network.WAN, rates, s.dataplane)
	if s.mode == Page {
		yaml += fmt.Sprintf("web: %s\n", page)
	}
	return yaml
}

// line is a subscriber's router, which masquerades and shapes both directions.
// All its packets are single frames.
//
//	client ── lan[router]wan ── lan[ISP]wan ── server
type line struct {
	*network.Path
	acnsd *daemon.Daemon // nil under other shapers
	page  *pageReader    // nil unless the page is open
}

func newLine() (*line, error) {
	path, err := network.NewPath(network.PathConfig{NAT: true, NoOffloads: true})
	if err != nil {
		return nil, err
	}
	err = errors.Join(path.KeepOrder(),
		// A stock kernel's largest buffer, which decides the unit of the windows.
		path.Client.SetSysctl("net.ipv4.tcp_rmem", "4096 131072 33554432"),
		path.Client.SetSysctl("net.ipv4.ip_local_port_range", "1024 65535"))
	if err != nil {
		return nil, errors.Join(err, path.Close())
	}
	return &line{Path: path}, nil
}

// addModem gives the line a download's rate, an upload's, and a round trip.
//
// One netem in each direction is both the modem and the delay. It takes one timer
// for a packet whether or not that had to queue, so the modem's own work stays
// the same when a shaper takes its queue away.
func (l *line) addModem(rate marker.Rate, roundTrip time.Duration) error {
	const ackBytes = 66
	channel := func(p network.Port, rate marker.Rate, frame float64) error {
		return p.NS.WithLink(p.Name, func(link netlink.Link) error {
			return netlink.QdiscAdd(netlink.NewNetem(
				netlink.QdiscAttrs{LinkIndex: link.Attrs().Index, Parent: netlink.HANDLE_ROOT},
				netlink.NetemQdiscAttrs{
					Latency: uint32((roundTrip / 2).Microseconds()), Rate64: uint64(rate),
					Limit: uint32(float64(rate) * (roundTrip/2 + queueLength).Seconds() / frame), // with those in flight
				}))
		})
	}
	if err := errors.Join(channel(l.ISP.LAN(), rate, frameBytes), channel(l.ISP.WAN(), rate/uploadPart, ackBytes)); err != nil {
		return fmt.Errorf("set up netem: %w", err)
	}
	return nil
}

// shape starts a shaper with a download's rate. Extra is YAML for acnsd.
func (l *line) shape(ctx context.Context, s shaper, rate marker.Rate, extra string) error {
	if s.name == plain {
		return nil
	}
	if s.dataplane == "" {
		queue := func(rate marker.Rate) network.Queue {
			if s.name == cake {
				return network.Queue{Shaper: network.CAKE, Rate: rate}
			}
			return network.Queue{Rate: rate, Buffer: uint32(float64(rate) * queueLength.Seconds())}
		}
		wan := l.Router.WAN()
		return errors.Join(wan.ShapeUpload(queue(rate/uploadPart), ""), wan.ShapeDownload(queue(rate), ""))
	}
	binary, err := daemon.Find(daemon.Router)
	if err != nil {
		return err
	}
	gateway := netip.PrefixFrom(l.Client.IPv4, 24).Masked().Addr().Next()
	page := netip.AddrPortFrom(gateway, pagePort)
	if l.acnsd, err = daemon.Start(ctx, l.Router.Namespace, binary, s.config(rate, page)+extra); err != nil {
		return err
	}
	if s.mode == Page {
		l.page = openPage(ctx, l.Client.Namespace, page)
	}
	return nil
}

// packets returns how many have crossed the WAN port, in both directions.
func (l *line) packets() (n uint64, err error) {
	err = l.Router.WithLink(network.WAN, func(link netlink.Link) error {
		n = link.Attrs().Statistics.RxPackets + link.Attrs().Statistics.TxPackets
		return nil
	})
	return n, err
}

func (l *line) close() error {
	var errs []error
	if l.page != nil {
		errs = append(errs, l.page.close())
	}
	if l.acnsd != nil {
		errs = append(errs, l.acnsd.Close())
	}
	return errors.Join(append(errs, l.Close())...)
}
