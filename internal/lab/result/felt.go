package result

import "slices"

// Felt is what the users of an entry's programs noticed after the warm-up. A video call's
// lost packets are in its Summary.
type Felt struct {
	// PictureMbps is the rate of a call's frames that were shown, or the mean step of what a
	// player played. Of several it is the mean.
	PictureMbps float64 `json:"picture_mbps"`
	// FrozenS is the time in a call's freezes, as WebRTC's statistics count them, or in a
	// player's stalls. Of several it is the worst.
	FrozenS float64 `json:"frozen_s"`
	// FrameDelay is a call's time from camera to screen, with the path's own.
	FrameDelay Distribution `json:"frame_delay_ms,omitzero"`
	// LoadTime is a page's time from the first SYN to the last byte of its last object.
	LoadTime Distribution `json:"load_time_ms,omitzero"`
}

// FeltFigure is one number by which a user judges an entry.
type FeltFigure struct {
	Name           string // the entry's and the figure's, with its unit
	Value          float64
	HigherIsBetter bool
}

// FeltFigures returns those of all the entries of a case that has a video call, a player
// or a page, and otherwise none. It leaves out a figure that has no samples.
func FeltFigures(groups []Group) []FeltFigure {
	if !slices.ContainsFunc(groups, func(g Group) bool { return g.Felt != nil }) {
		return nil
	}
	var figures []FeltFigure
	for _, g := range groups {
		figures = append(figures, g.feltFigures()...)
	}
	return figures
}

func (g Group) feltFigures() (figures []FeltFigure) {
	good := func(words string, v float64) { figures = append(figures, FeltFigure{g.Name + ": " + words, v, true}) }
	bad := func(words string, v float64, measured bool) {
		if measured {
			figures = append(figures, FeltFigure{g.Name + ": " + words, v, false})
		}
	}
	switch s, f := g.Summary, g.Felt; {
	case g.Kind == UDP:
		bad("p99 added delay, ms", s.AddedDelay.P99, s.AddedDelay.Count > 0)
		bad("lost, %", 100*s.Loss, s.Datagrams > 0)
	case g.Kind == Sized || g.Kind == Repeated:
		bad("mean completion, ms", s.Completion.Mean, s.Completion.Count > 0)
	case f == nil:
		good("goodput, Mbit/s", s.GoodputMbps)
	case g.Kind == Page:
		bad("mean load time, ms", f.LoadTime.Mean, f.LoadTime.Count > 0)
	case g.Kind == Player:
		good("picture, Mbit/s", f.PictureMbps)
		bad("stalled, s", f.FrozenS, true)
	default:
		good("picture, Mbit/s", f.PictureMbps)
		bad("frozen, s", f.FrozenS, true)
		bad("lost, %", 100*s.Loss, s.Datagrams > 0)
		bad("p95 frame delay, ms", f.FrameDelay.P95, f.FrameDelay.Count > 0)
	}
	return figures
}

// Decimals returns how many show a felt figure to about three digits.
func Decimals(v float64) int {
	switch {
	case v < 10:
		return 2
	case v < 100:
		return 1
	}
	return 0
}
