package lab

import (
	"context"
	"time"

	"acns/internal/lab/result"
	"acns/internal/lab/scenario"
	"acns/internal/lab/traffic"
)

// starter starts a program. The end of the context stops it.
type starter func(context.Context) (transfer, error)

// takeProgram makes a connection's source that of the flow's program, if it has one.
func (s *source) takeProgram(f scenario.Flow) {
	switch f.Program {
	case scenario.VideoCall:
		s.Kind, s.Sender, s.Variant = result.VideoCall, "pion", "gcc"
		s.startProgram = func(ctx context.Context) (transfer, error) {
			return traffic.StartCall(ctx, traffic.VideoCall{Ends: s.tcpConfig.Ends, Rate: f.Rate})
		}
	case scenario.Player:
		s.Kind = result.Player
		s.startProgram = func(ctx context.Context) (transfer, error) { return traffic.StartPlayer(ctx, s.tcpConfig, f.Steps) }
	case scenario.Page:
		objects := make([]int64, f.Objects)
		s.Kind, s.SizeBytes = result.Page, 0
		for i := range objects {
			objects[i] = f.Sizes[i%len(f.Sizes)]
			s.SizeBytes += objects[i]
		}
		s.startProgram = func(ctx context.Context) (transfer, error) { return traffic.StartPage(ctx, s.tcpConfig, objects) }
	case scenario.Echo:
		s.startProgram = func(ctx context.Context) (transfer, error) { return traffic.StartEcho(ctx, s.tcpConfig) }
	case scenario.Torrent:
		s.Kind, s.Sender, s.Variant = result.Torrent, "libtorrent", "utp"
		s.startProgram = func(ctx context.Context) (transfer, error) {
			return traffic.StartTorrent(ctx, traffic.Torrent{Ends: s.tcpConfig.Ends, Peers: f.Peers})
		}
	}
}

// collectProgram takes what a program that has ended saw after the warm-up.
func (s *source) collectProgram(warm time.Time) {
	switch p := s.transfer.(type) {
	case *traffic.Call:
		s.picture = p.Picture(warm)
		s.Sent, s.Lost = p.Packets(time.Time{})
		s.warmSent, s.warmLost = p.Packets(warm)
	case *traffic.Player:
		s.picture = p.Picture(warm)
	case traffic.Page:
		s.loadTimes = p.FetchTimes(warm)
	}
}

// feltOf returns what the users of one entry's sources noticed, or nil if they have
// neither a picture nor a page.
func feltOf(sources []*source) *result.Felt {
	if kind := sources[0].Kind; kind != result.VideoCall && kind != result.Player && kind != result.Page {
		return nil
	}
	var rates []float64
	var frozen time.Duration
	var frameDelays, loadTimes []time.Duration
	for _, s := range sources {
		rates, frozen = append(rates, megabits(s.picture.Rate)), max(frozen, s.picture.Frozen)
		frameDelays, loadTimes = append(frameDelays, s.picture.FrameDelays...), append(loadTimes, s.loadTimes...)
	}
	return &result.Felt{
		PictureMbps: result.Round(result.Mean(rates)), FrozenS: result.Round(frozen.Seconds()),
		FrameDelay: briefly(frameDelays), LoadTime: briefly(loadTimes),
	}
}

// briefly describes some times, without their percentiles.
func briefly(times []time.Duration) result.Distribution {
	ms := make([]float64, len(times))
	for i, t := range times {
		ms[i] = milliseconds(t)
	}
	d := result.Distribute(ms)
	d.Percentiles = nil
	return d
}
