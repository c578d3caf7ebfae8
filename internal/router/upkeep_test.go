package router

import (
	"testing"
	"time"
)

func TestReconcilingIsPromptWhenAskedAndRareOtherwise(t *testing.T) {
	const promised = 200 * time.Millisecond
	var s schedule
	now, runs := time.Now(), 0
	for end := now.Add(time.Minute); now.Before(end); runs++ {
		now = now.Add(s.begin(now))
	}
	if runs > 15 {
		t.Errorf("%d reconciliations in a minute without a change", runs)
	}
	s.begin(now)
	for _, after := range []time.Duration{0, time.Second} {
		s.due = now.Add(time.Hour)
		wait, nearer := s.ask(now.Add(after))
		if !nearer || wait >= promised || after+wait < leastGap {
			t.Errorf("asked %v after the latest, it waits for %v", after, wait)
		}
		if _, nearer = s.ask(now.Add(after + wait/2)); nearer {
			t.Error("a second change moves the repair of the first")
		}
	}
}
