package media

import (
	"slices"
	"time"

	"acns/marker"
)

const (
	// segmentLength is the video in one segment, the shortest that DASH and HLS commonly use.
	segmentLength = 2 * time.Second
	// speedMargin is the part of its last speed that a player trusts the next fetch to have.
	speedMargin = 0.8
	// maxAhead is the most video that a player holds. With four segments it reaches its
	// steady rhythm of fetching and resting within a short run.
	maxAhead = 4 * segmentLength
)

// Player is an adaptive video player. It fetches one segment at a time, at the best step
// under speedMargin of its last speed, and plays from when the first has come.
type Player struct {
	steps    []marker.Rate
	step     marker.Rate // of the next segment
	segments []segment
}

type segment struct {
	step  marker.Rate
	plays Span
}

// NewPlayer returns a player of a video that is offered at these rates, of which there
// must be one at least. It starts with the lowest.
func NewPlayer(steps []marker.Rate) *Player {
	return &Player{steps: slices.Sorted(slices.Values(steps)), step: slices.Min(steps)}
}

// playsUntil returns when the video that has come runs out.
func (p *Player) playsUntil() time.Duration {
	if len(p.segments) == 0 {
		return 0
	}
	return p.segments[len(p.segments)-1].plays.To
}

// Next returns the size of the next segment, and the time before which it is not fetched.
func (p *Player) Next() (bytes int64, notBefore time.Duration) {
	return int64(float64(p.step) * segmentLength.Seconds()), max(0, p.playsUntil()+segmentLength-maxAhead)
}

// Fetched takes the time from the request for that segment to its last byte.
func (p *Player) Fetched(fetch Span) {
	bytes, _ := p.Next()
	start := max(fetch.To, p.playsUntil())
	p.segments = append(p.segments, segment{p.step, Span{start, start + segmentLength}})
	p.step = p.steps[0]
	for _, step := range p.steps {
		if float64(step)*fetch.length().Seconds() < speedMargin*float64(bytes) {
			p.step = step
		}
	}
}

// Picture returns the mean step of what was played during a span, and the time in which
// the player had nothing to play. The wait for the first segment counts only if that
// never came.
func (p *Player) Picture(during Span) Picture {
	if len(p.segments) == 0 {
		return Picture{Frozen: during.length()}
	}
	var played time.Duration
	var bytes float64
	for _, s := range p.segments {
		part := s.plays.overlap(during)
		played, bytes = played+part, bytes+float64(s.step)*part.Seconds()
	}
	begun := Span{p.segments[0].plays.From, during.To}
	return Picture{Rate: perSecond(bytes, played), Frozen: lateStart(begun.From, during) + begun.overlap(during) - played}
}
