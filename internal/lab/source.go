package lab

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"time"

	"acns/internal/lab/media"
	"acns/internal/lab/result"
	"acns/internal/lab/scenario"
	"acns/internal/lab/traffic"
	"acns/marker"
)

// A flow is known by its server's port, below the range of ephemeral ones.
const (
	probePort = 10000
	firstPort = probePort + 1
)

// transfer is a flow that heeds congestion signals.
type transfer interface {
	Received() int64
	Info() traffic.Info
	Done() <-chan struct{}
	Close() error
}

// sized is a transfer that comes to an end.
type sized interface {
	Wait() (time.Duration, error)
}

// source is one connection, repeating client, program or stream of a running case.
// Only the recorder's goroutine touches it.
type source struct {
	result.Flow
	start, stop     time.Duration // a zero stop is the end of the run
	host            scenario.Host
	tcpConfig       traffic.TCP
	udpConfig       traffic.UDP
	quicConfig      *traffic.QUIC // nil for TCP
	startProgram    starter       // nil for a plain transfer or a stream
	ect1, tunnelled bool

	transfer transfer // nil until it starts; likewise udp
	udp      *traffic.Stream
	ended    time.Duration // when it stopped or finished; zero before
	bytes    []int64       // received by the end of each interval
	delays   []timedDelay

	info, warmInfo traffic.Info // the latest, and that at the end of the warm-up
	// These leave out the warm-up. The times are in milliseconds.
	ownDelays, addedDelays []float64
	warmSent, warmLost     int64
	completions            []float64       // a repeating client's leave out the warm-up too
	picture                media.Picture   // of a video call or a player
	loadTimes              []time.Duration // of a page
}

// timedDelay is the queueing delay of one packet.
type timedDelay struct {
	interval int
	ms       float64
}

func (b *testbed) ends(h scenario.Host, e scenario.Entry, port int) traffic.Ends {
	return traffic.Ends{
		Client: b.client(h), Server: b.servers[e.Via], IPv6: b.Link.IPv6,
		Download: b.DirectionOf(e) == scenario.Download, Port: uint16(port), DSCP: e.DSCP,
	}
}

func (b *testbed) newSource(h scenario.Host, e scenario.Entry, kind string, start time.Duration) *source {
	return &source{
		Flow:  result.Flow{Name: e.Name, Group: e.Name, Kind: kind, Direction: string(b.DirectionOf(e)), DSCP: e.DSCP, StartS: start.Seconds()},
		start: start, stop: e.Stop, host: h, tunnelled: e.Via.IsTunnel(),
	}
}

// plannedSources returns the case's traffic, in the order of its ports.
func (b *testbed) plannedSources() []*source {
	var all []*source
	for _, f := range b.Flows {
		for i := range f.Count {
			all = append(all, b.connection(f, i, firstPort+len(all)))
		}
	}
	for _, s := range all {
		if s.Kind == result.Sized || s.tcpConfig.Rate > 0 {
			continue
		}
		rate := b.Link.Rate
		if b.HasModem() {
			rate = b.meanRates[scenario.Direction(s.Direction)]
		}
		// What an equal share carries in 4 ms, which no series can see.
		s.tcpConfig.Batch = int(min(rate/250/marker.Rate(len(all)), 32<<10))
	}
	for _, u := range b.UDP {
		s := b.newSource(b.HostOfStream(u), u.Entry, result.UDP, u.Start)
		s.udpConfig = traffic.UDP{Ends: b.ends(s.host, u.Entry, firstPort+len(all)), Size: u.Size, Interval: u.Interval, Burst: u.Burst, Scan: u.Scan}
		all = append(all, s)
	}
	return all
}

// connection returns the i-th of a flow's connections.
func (b *testbed) connection(f scenario.Flow, i, port int) *source {
	s := b.newSource(b.HostOf(f), f.Entry, result.Bulk, f.Start+time.Duration(i)*f.Every)
	s.Sender, s.Variant = string(b.SenderOf(f)), f.Variant
	if f.Count > 1 {
		s.Name += "-" + strconv.Itoa(i+1)
	}
	if len(f.Sizes) > 0 {
		s.Kind, s.SizeBytes = result.Sized, f.Sizes[i%len(f.Sizes)]
	}
	if f.Repeat {
		s.Kind = result.Repeated
	}
	s.tcpConfig = traffic.TCP{
		Ends: b.ends(s.host, f.Entry, port), Size: s.SizeBytes, Rate: f.Rate, Pause: f.Pause,
		WindowScale: f.WindowScale, ReadFor: f.ReadFor, RestFor: f.RestFor,
	}
	s.tcpConfig.Server = s.tcpConfig.Server.Alias(f.Address(i))
	if b.SenderOf(f) == scenario.SendKernel {
		s.tcpConfig.Congestion, s.ect1 = f.Variant, f.ECT1
	}
	if f.QUIC {
		s.Sender, s.Variant = "quic-go", "quic"
		s.quicConfig = &traffic.QUIC{Ends: s.tcpConfig.Ends, Size: s.SizeBytes, ECN: s.host.ECN}
	}
	s.takeProgram(f)
	return s
}

// probe returns a ping-like stream that takes a thousandth of the link, within
// 10 to 50 packets a second.
func (b *testbed) probe(rate marker.Rate) traffic.UDP {
	const probeBytes = 42 + traffic.MinDatagram
	interval := 1000 * probeBytes * time.Second / time.Duration(rate)
	return traffic.UDP{
		Ends: b.ends(b.hosts[0], scenario.Entry{}, probePort), Size: traffic.MinDatagram,
		Interval: min(max(interval, 20*time.Millisecond), 100*time.Millisecond),
	}
}

// prepare sets up what the source's sender needs on its host.
func (s *source) prepare() error {
	if s.Kind == result.Torrent {
		return s.named(traffic.CheckLibtorrent())
	}
	if !s.ect1 {
		return nil
	}
	ends := s.tcpConfig.Ends
	sender := ends.Client
	if ends.Download {
		sender = ends.Server
	}
	return s.named(sender.SendECT1(ends.IPv6, ends.Port, ends.Download))
}

func (s *source) begin(ctx context.Context) (err error) {
	var t transfer
	switch {
	case s.startProgram != nil:
		t, err = s.startProgram(ctx)
	case s.quicConfig != nil:
		t, err = traffic.StartQUIC(ctx, *s.quicConfig)
	case s.Kind == result.UDP:
		s.udp, err = traffic.StartUDP(ctx, s.udpConfig)
	case s.Kind == result.Repeated:
		t, err = traffic.StartRepeating(ctx, s.tcpConfig)
	default:
		t, err = traffic.StartTCP(ctx, s.tcpConfig)
	}
	if err == nil {
		s.transfer = t
	}
	return s.named(err)
}

func (s *source) named(err error) error {
	if err != nil {
		return fmt.Errorf("flow %s: %w", s.Name, err)
	}
	return nil
}

// sample adds the interval that ends now to the source's series.
func (s *source) sample(now time.Duration) error {
	var info traffic.Info
	switch {
	case s.udp != nil:
		_, received := s.udp.Counts()
		s.Bytes = received * int64(s.udpConfig.Size)
	case s.transfer != nil && s.ended == 0:
		info = s.transfer.Info()
		s.Bytes, s.info = s.transfer.Received(), info
		select {
		case <-s.transfer.Done():
			if err := s.end(now); err != nil {
				return err
			}
		default:
		}
	}
	s.bytes = append(s.bytes, s.Bytes)
	if s.Kind != result.UDP {
		s.Series.Window = append(s.Series.Window, float64(info.Window))
		s.Series.RTTMS = append(s.Series.RTTMS, milliseconds(info.RTT))
	}
	return nil
}

// endWarmup starts the counts over that leave out the warm-up.
func (s *source) endWarmup() {
	s.warmInfo = s.info
	if s.udp != nil {
		s.udp.Mark()
	}
}

// end stops the sending, and returns an error if a transfer had failed.
func (s *source) end(now time.Duration) error {
	if s.ended != 0 || s.transfer == nil && s.udp == nil {
		return nil
	}
	s.ended = now
	if s.udp != nil {
		s.udp.Stop()
		return nil
	}
	failure := s.transfer.Close()
	s.Bytes, s.info = s.transfer.Received(), s.transfer.Info()
	s.Retransmits = uint64(s.info.Retransmits)
	if t, ok := s.transfer.(sized); ok && s.Kind == result.Sized {
		elapsed, err := t.Wait()
		if s.Unfinished = errors.Is(err, context.Canceled); s.Unfinished {
			elapsed = now - s.start
		}
		s.CompletionMS = milliseconds(elapsed)
		s.completions = []float64{s.CompletionMS}
	}
	return s.named(failure)
}

// settle gives a stream's last datagrams until a deadline to arrive.
func (s *source) settle(ctx context.Context, deadline time.Time) {
	if s.udp == nil {
		return
	}
	defer s.udp.Close()
	for {
		sent, received := s.udp.Counts()
		s.Sent, s.Lost = sent, sent-received
		sent, received = s.udp.CountsSinceMark()
		s.warmSent, s.warmLost = sent, sent-received
		if s.Lost == 0 || ctx.Err() != nil || time.Now().After(deadline) {
			return
		}
		time.Sleep(10 * time.Millisecond)
	}
}

func milliseconds(d time.Duration) float64 {
	return result.Round(float64(d) / float64(time.Millisecond))
}
