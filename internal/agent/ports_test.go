package agent

import (
	"log/slog"
	"maps"
	"slices"
	"strings"
	"testing"

	"go.uber.org/goleak"
	"golang.org/x/sys/unix"

	"acns/config"
	"acns/endhost"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

type fakeShim struct {
	on      map[int]endhost.Framing
	refuses map[int]error
	emptied bool
}

func (s *fakeShim) Attach(index int, framing endhost.Framing) error {
	if s.refuses[index] == nil {
		s.on[index] = framing
	}
	return s.refuses[index]
}

func (s *fakeShim) Exclude(index int, _ endhost.Framing) error { return s.Detach(index) }

func (s *fakeShim) Detach(index int) error {
	delete(s.on, index)
	s.emptied = s.emptied || len(s.on) == 0
	return nil
}

func TestPortsFollowTheConfiguration(t *testing.T) {
	var all []port
	for i, p := range [][2]string{{"lo", "loopback"}, {"eth0", "ether"}, {"wg0", "none"}, {"ib0", "infiniband"}} {
		all = append(all, port{i + 1, p[0], p[1], framingOf(p[1]), i == 0, 0, 0})
	}
	shim := &fakeShim{on: map[int]endhost.Framing{}}
	p := ports{shim: shim, log: slog.New(slog.DiscardHandler)}
	for _, step := range []struct {
		named   []string
		refuses map[int]error
		want    map[int]endhost.Framing
		absent  []string
		failure string
	}{
		{want: map[int]endhost.Framing{2: endhost.Ethernet, 3: endhost.RawIP}},
		{named: []string{"lo", "eth1"}, want: map[int]endhost.Framing{1: endhost.Ethernet}, absent: []string{"eth1"}},
		{named: []string{"wg0", "ib0"}, want: map[int]endhost.Framing{3: endhost.RawIP}, failure: "ib0 is of type infiniband"},
		{refuses: map[int]error{2: unix.ENODEV}, want: map[int]endhost.Framing{3: endhost.RawIP}},
		{refuses: map[int]error{2: unix.ENOMEM}, want: map[int]endhost.Framing{3: endhost.RawIP}, failure: "interface eth0"},
	} {
		shim.refuses = step.refuses
		err := p.follow(config.Host{ACNS: true, Interfaces: step.named}, all)
		if (err == nil) != (step.failure == "") || err != nil && !strings.Contains(err.Error(), step.failure) {
			t.Errorf("%+v: got error %v", step, err)
		}
		if !maps.Equal(shim.on, step.want) || !slices.Equal(p.absent, step.absent) || shim.emptied {
			t.Errorf("%+v: the shim is %+v and %v are absent", step, shim, p.absent)
		}
	}
	if err := p.follow(config.Host{}, all); err != nil || len(shim.on) != 0 {
		t.Errorf("without ACNS the shim is on %v: %v", shim.on, err)
	}
}

func TestInterfacesStackedWithAChosenOneAreNotLeftOut(t *testing.T) {
	all := []port{
		{index: 1, name: "lo"}, {index: 2, name: "eth0", master: 4}, {index: 3, name: "eth1", master: 4},
		{index: 4, name: "br0"}, {index: 5, name: "br0.7", parent: 4}, {index: 6, name: "br0.8", parent: 4},
	}
	for name, want := range map[string][]int{"eth0": {1, 3}, "br0": {1}, "br0.7": {1, 6}, "lo": {2, 3, 4, 5, 6}} {
		chosen := all[slices.IndexFunc(all, func(p port) bool { return p.name == name })]
		if got := slices.Sorted(maps.Keys(leftOut(all, map[int]port{chosen.index: chosen}))); !slices.Equal(got, want) {
			t.Errorf("with %s, %v are left out, want %v", name, got, want)
		}
	}
}
