package nfqueue

import (
	"testing"
	"time"
)

func TestAWorkerWaitsForALullButNotForEver(t *testing.T) {
	var l lulls
	now, tries, found := time.Hour, 0, time.Duration(0)
	for ; found == 0 && now < time.Hour+2*lullPatience; now += time.Millisecond {
		if l.find(now, func() bool { tries++; return false }) {
			found = now - time.Hour
		}
	}
	if found < lullPatience || tries > int(lullPatience/lullEvery)+1 {
		t.Errorf("it went without a lull after %v and %d tries", found, tries)
	}
	if l.find(now+time.Minute, func() bool { return false }) {
		t.Error("after a pause it has no patience")
	}
	if !l.find(now+time.Minute+lullEvery, func() bool { return true }) {
		t.Error("it has missed a lull")
	}
}
