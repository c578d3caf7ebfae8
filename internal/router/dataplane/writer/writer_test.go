package writer

import (
	"testing"

	"acns/protocol"
)

// Whatever the law then does to a packet, the sender must read what was meant.
func TestNoAbilityLetsOneCommandPassForAnother(t *testing.T) {
	request, capable := protocol.Data{ECN: protocol.ECT0, CMT: true}, protocol.Data{ECN: protocol.ECT0}
	for ability, want := range map[Ability][2]protocol.Data{Drops: {}, ECNMarks: {1: capable}, Commands: {request, capable}} {
		if got := [2]protocol.Data{ability.Usable(request), ability.Usable(capable)}; got != want {
			t.Errorf("ability %d: the law sees %+v, want %+v", ability, got, want)
		}
	}
}
