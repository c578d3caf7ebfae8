package lab

import (
	"context"
	"errors"
	"fmt"
	"strconv"
	"time"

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

// source is one connection or stream of a running case. Only the recorder's
// goroutine touches it.
type source struct {
	result.Flow
	start, stop time.Duration // a zero stop is the end of the run
	tcpConfig   traffic.TCP
	udpConfig   traffic.UDP

	tcp   *traffic.Transfer // nil until it starts; likewise udp
	udp   *traffic.Stream
	ended time.Duration // when it stopped or finished; zero before
	bytes []int64       // received by the end of each interval
}

func (b *testbed) ends(h scenario.Host, port int, dscp uint8) traffic.Ends {
	return traffic.Ends{
		Client: b.client(h), Server: b.path.Server, IPv6: b.Link.IPv6, Download: b.Link.Download, Port: uint16(port), DSCP: dscp,
	}
}

// plannedSources returns the case's traffic, in the order of its ports.
func (b *testbed) plannedSources() []*source {
	var all []*source
	for _, f := range b.Flows {
		for i := range f.Count {
			s := &source{start: f.Start + time.Duration(i)*f.Every, stop: f.Stop}
			s.Flow = result.Flow{
				Name: f.Name, Group: f.Name, Kind: result.Bulk, Sender: string(b.SenderOf(f)),
				Variant: f.Variant, DSCP: f.DSCP, StartS: s.start.Seconds(),
			}
			if f.Count > 1 {
				s.Name += "-" + strconv.Itoa(i+1)
			}
			if len(f.Sizes) > 0 {
				s.Kind, s.SizeBytes = result.Sized, f.Sizes[i%len(f.Sizes)]
			}
			s.tcpConfig = traffic.TCP{Ends: b.ends(b.HostOf(f), firstPort+len(all), f.DSCP), Size: s.SizeBytes}
			if b.SenderOf(f) == scenario.SendKernel {
				s.tcpConfig.Congestion = f.Variant
			}
			all = append(all, s)
		}
	}
	for _, s := range all {
		if s.Kind == result.Bulk {
			// What an equal share carries in 4 ms, which no series can see.
			s.tcpConfig.Batch = int(min(b.Link.Rate/250/marker.Rate(len(all)), 32<<10))
		}
	}
	for _, u := range b.UDP {
		all = append(all, &source{
			Flow:  result.Flow{Name: u.Name, Group: u.Name, Kind: result.UDP, DSCP: u.DSCP, StartS: u.Start.Seconds()},
			start: u.Start, stop: u.Stop,
			udpConfig: traffic.UDP{Ends: b.ends(b.UDPHost(), firstPort+len(all), u.DSCP), Size: u.Size, Interval: u.Interval},
		})
	}
	return all
}

// probe returns a ping-like stream that takes a thousandth of the link, within
// 10 to 50 packets a second.
func (b *testbed) probe(rate marker.Rate) traffic.UDP {
	const probeBytes = 42 + traffic.MinDatagram
	interval := 1000 * probeBytes * time.Second / time.Duration(rate)
	return traffic.UDP{
		Ends: b.ends(b.hosts[0], probePort, 0), Size: traffic.MinDatagram,
		Interval: min(max(interval, 20*time.Millisecond), 100*time.Millisecond),
	}
}

func (s *source) begin(ctx context.Context) (err error) {
	if s.Kind == result.UDP {
		s.udp, err = traffic.StartUDP(ctx, s.udpConfig)
	} else {
		s.tcp, err = traffic.StartTCP(ctx, s.tcpConfig)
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
	case s.tcp != nil && s.ended == 0:
		s.Bytes, info = s.tcp.Received(), s.tcp.Info()
		select {
		case <-s.tcp.Done():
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

// end stops the sending, and returns an error if a transfer had failed.
func (s *source) end(now time.Duration) error {
	if s.ended != 0 || s.tcp == nil && s.udp == nil {
		return nil
	}
	s.ended = now
	if s.udp != nil {
		s.udp.Stop()
		return nil
	}
	failure := s.tcp.Close()
	s.Bytes, s.Retransmits = s.tcp.Received(), uint64(s.tcp.Info().Retransmits)
	if s.Kind == result.Sized {
		elapsed, err := s.tcp.Wait()
		if s.Unfinished = errors.Is(err, context.Canceled); s.Unfinished {
			elapsed = now - s.start
		}
		s.CompletionMS = milliseconds(elapsed)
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
		if s.Lost == 0 || ctx.Err() != nil || time.Now().After(deadline) {
			return
		}
		time.Sleep(10 * time.Millisecond)
	}
}

func milliseconds(d time.Duration) float64 {
	return result.Round(float64(d) / float64(time.Millisecond))
}
