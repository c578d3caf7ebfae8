package qdisc

import (
	"bytes"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/exec"
	"runtime"
	"slices"
	"strings"
	"sync"
	"testing"

	"acns/internal/lab/network"
	"acns/internal/lab/roottest"
	"acns/internal/sys/ethtool"
)

const (
	// No virtual interface has hw-tc-offload, so a feature that a veth has stands in.
	standIn = "rx-gro"
	// alwaysOn is a feature that loopback has, and cannot switch off.
	alwaysOn = "highdma"

	usersTBF = "tc qdisc replace dev wan root handle 5: tbf rate 3mbit burst 4000 limit 30000"
)

var shapes = map[string]Shape{"lanes": {Rate: 1_250_000, Express: true}, "one FIFO": {Rate: 1_250_000}}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// port is an interface whose offload is on at first. It is the featureSwitch of its
// Shapers, and fails the test if one switches while a driver may hold a qdisc.
type port struct {
	*testing.T
	kernelFeature
	ns      *network.Namespace
	link    Link
	dir     string
	log     bytes.Buffer
	refuses bool // to switch
	crashes bool // just after a switch
}

func newPort(t *testing.T) *port {
	t.Helper()
	roottest.Require(t)
	ns, err := network.NewNamespace("router")
	must(t, err)
	t.Cleanup(func() { must(t, ns.Close()) })
	p := &port{T: t, ns: ns, dir: t.TempDir(), kernelFeature: kernelFeature{name: standIn}}
	p.run("ip link add wan up type veth")
	p.run("ethtool -K wan gro on")
	must(t, ns.Do(func() (err error) {
		if p.link, err = LinkByName("wan"); err == nil {
			p.conn, err = Dial()
		}
		return err
	}))
	t.Cleanup(func() { must(t, p.conn.Close()) })
	return p
}

func (p *port) run(command string) string {
	p.Helper()
	words := strings.Fields(command)
	out, err := p.ns.Run(exec.CommandContext(p.Context(), words[0], words[1:]...))
	if err != nil {
		p.Fatalf("%v\n%s", err, out)
	}
	return out
}

func (p *port) set(link Link, on bool) error {
	if root, err := p.conn.root(link.Index); err != nil || root.Handle != 0 {
		p.Errorf("offload was switched to %v under the qdisc %s %s (%v)", on, root.Kind, FormatHandle(root.Handle), err)
	}
	if p.refuses {
		return ethtool.ErrRefused
	}
	err := p.kernelFeature.set(link, on)
	if p.crashes {
		runtime.Goexit()
	}
	return err
}

// start returns a new Shaper, as after a crash.
func (p *port) start() (s *Shaper) {
	p.Helper()
	must(p.T, p.ns.Do(func() (err error) {
		s, err = NewShaper(p.conn, p.dir, slog.New(slog.NewTextHandler(&p.log, nil)))
		return err
	}))
	s.offload = p
	p.keep(s, "wan")
	return s
}

func (p *port) keep(s *Shaper, egress ...string) {
	p.Helper()
	must(p.T, p.ns.Do(func() error { return s.Keep(egress, nil) }))
}

func (p *port) offloads() bool {
	return strings.Contains(p.run("ethtool -k wan"), "generic-receive-offload: on")
}

// describe returns all that a Shaper must put back.
func (p *port) describe() string { return p.run("tc qdisc show dev wan") + p.run("ethtool -k wan") }

// shape requires the shaper to stand afterwards, and the offload to be as the driver allows.
func (p *port) shape(s *Shaper, shape Shape, wantRepair bool) {
	p.Helper()
	repaired, err := s.Shape(p.link, shape)
	must(p.T, err)
	q, err := p.conn.Find(p.link, 0)
	if err != nil || q.Rate != shape.Rate || q.Lanes != shape.Express || repaired != wantRepair || p.offloads() != p.refuses {
		p.Errorf("found %+v, %v; repaired: %v; offload: %v", q, err, repaired, p.offloads())
	}
}

func TestOffloadIsOffWhileTheShaperStands(t *testing.T) {
	for name, story := range map[string]func(*port, *Shaper, Shape) *Shaper{
		"a plain run": func(_ *port, s *Shaper, _ Shape) *Shaper { return s },
		"a crash": func(p *port, _ *Shaper, shape Shape) *Shaper {
			s := p.start()
			p.shape(s, shape, false)
			return s
		},
		"a crash before the shaper was made": func(p *port, _ *Shaper, _ Shape) *Shaper {
			p.run("tc qdisc del dev wan root")
			return p.start()
		},
		"the offload switched on": func(p *port, s *Shaper, shape Shape) *Shaper {
			p.run("ethtool -K wan gro on")
			p.shape(s, shape, true)
			return s
		},
		"the shaper deleted": func(p *port, s *Shaper, shape Shape) *Shaper {
			p.run("tc qdisc del dev wan root")
			p.shape(s, shape, true)
			return s
		},
	} {
		for kind, shape := range shapes {
			for tree, commands := range map[string][]string{"the default": nil, "a TBF": {usersTBF}} {
				t.Run(name+"/"+kind+"/"+tree, func(t *testing.T) {
					p := newPort(t)
					for _, command := range commands {
						p.run(command)
					}
					before, s := p.describe(), p.start()
					p.shape(s, shape, false)
					p.shape(s, shape, false)
					p.keep(story(p, s, shape))
					if after := p.describe(); after != before {
						t.Errorf("before:\n%s\nafter:\n%s", before, after)
					}
				})
			}
		}
	}
}

func TestARecordCountsOnlyForAPortThatLacksItsOffload(t *testing.T) {
	for name, story := range map[string]func(*port){
		"the user has cleaned up": func(p *port) { p.run("ethtool -K wan gro on") },
		"another port has the index": func(p *port) {
			p.run("ip link del wan")
			p.run(fmt.Sprintf("ip link add lan index %d up type veth", p.link.Index))
		},
		"a port that has no offload has the name too": func(p *port) { p.kernelFeature = kernelFeature{conn: p.conn, name: OffloadFeature} },
	} {
		for _, shapesAgain := range []bool{false, true} {
			t.Run(fmt.Sprint(name, "/", shapesAgain), func(t *testing.T) {
				p := newPort(t)
				p.run(usersTBF)
				p.shape(p.start(), shapes["lanes"], false)
				p.run("tc qdisc del dev wan root")
				story(p)
				before, s := p.run("tc qdisc show"), p.start()
				if shapesAgain && strings.Contains(before, "dev wan") {
					p.shape(s, shapes["lanes"], false)
				}
				if p.keep(s); p.run("tc qdisc show") != before {
					t.Errorf("before:\n%s\nafter:\n%s", before, p.run("tc qdisc show"))
				}
			})
		}
	}
}

func TestTheUsersQdiscReturnsIfNeitherOffloadNorShaperCouldBeChanged(t *testing.T) {
	p := newPort(t)
	p.refuses = true
	p.run(usersTBF)
	before, s := p.describe(), p.start()
	must(t, s.suspendOffload(p.link))
	p.keep(s, "wan")
	if p.keep(s); p.describe() != before {
		t.Errorf("before:\n%s\nafter:\n%s", before, p.describe())
	}
}

func TestTheUsersQdiscReturnsAfterACrashAroundASwitch(t *testing.T) {
	for name, story := range map[string]func(*port, *Shaper){
		"before it is switched off": func(p *port, s *Shaper) { must(p.T, s.vacate(p.link)) },
		"after that":                func(p *port, s *Shaper) { must(p.T, s.suspendOffload(p.link)) },
		"after the driver has refused": func(p *port, s *Shaper) {
			p.refuses = true
			must(p.T, s.suspendOffload(p.link))
		},
		"after it is switched on again": func(p *port, s *Shaper) {
			p.shape(s, shapes["lanes"], false)
			root, err := p.conn.root(p.link.Index)
			must(p.T, err)
			var exit sync.WaitGroup
			p.crashes = true
			exit.Go(func() { p.Errorf("it did not crash: %v", s.release(p.link, root)) })
			exit.Wait()
			p.crashes = false
		},
	} {
		t.Run(name, func(t *testing.T) {
			p := newPort(t)
			p.run(usersTBF)
			before := p.describe()
			story(p, p.start())
			if p.keep(p.start()); p.describe() != before {
				t.Errorf("before:\n%s\nafter:\n%s", before, p.describe())
			}
		})
	}
}

// unaware is the featureSwitch of a release that left the offload alone.
type unaware struct{ featureSwitch }

func (unaware) get(Link) ethtool.State { return ethtool.State{} }

func TestAShaperThatWasOffloadedIsMadeAnew(t *testing.T) {
	for _, shape := range shapes {
		p := newPort(t)
		p.run(usersTBF)
		before, crashed := p.describe(), p.start()
		crashed.offload = unaware{}
		_, err := crashed.Shape(p.link, shape)
		must(t, err)
		s := p.start()
		p.shape(s, shape, false)
		if p.keep(s); p.describe() != before {
			t.Errorf("before:\n%s\nafter:\n%s", before, p.describe())
		}
	}
}

func TestTheUsersLaterQdiscReturnsWithTheOffload(t *testing.T) {
	p := newPort(t)
	s := p.start()
	p.shape(s, shapes["lanes"], false)
	p.run(usersTBF)
	p.shape(s, shapes["lanes"], true)
	if p.keep(s); !p.offloads() || !strings.Contains(p.describe(), "tbf 5:") {
		t.Errorf("the port has:\n%s", p.describe())
	}
}

func TestAnOffloadThatWasOffStaysOff(t *testing.T) {
	p := newPort(t)
	p.run("ethtool -K wan gro off")
	s := p.start()
	p.shape(s, shapes["lanes"], false)
	if p.keep(s); p.offloads() {
		t.Error("it is on")
	}
}

func TestAPortIsShapedAlthoughItsDriverKeepsTheOffload(t *testing.T) {
	p := newPort(t)
	p.refuses = true
	p.run(usersTBF)
	before, s := p.describe(), p.start()
	for range 3 {
		p.shape(s, shapes["lanes"], false)
	}
	p.keep(s)
	if log := p.log.String(); strings.Count(log, "cannot switch "+OffloadFeature) != 1 || p.describe() != before {
		t.Errorf("the log is:\n%s\nand the port has:\n%s", log, p.describe())
	}
}

func TestAnIrreplaceableQdiscKeepsItsOffload(t *testing.T) {
	p := newPort(t)
	p.run("tc qdisc add dev wan root handle 1: htb")
	p.run("tc filter add dev wan parent 1: u32 match u32 0 0 flowid 1:1")
	before := p.describe()
	if _, err := p.start().Shape(p.link, shapes["lanes"]); !errors.Is(err, ErrIrreplaceable) || p.describe() != before {
		t.Errorf("shaping gives %v, and the port has:\n%s", err, p.describe())
	}
}

func TestFeaturesAreReadAsEthtoolShowsThem(t *testing.T) {
	p := newPort(t)
	shown := strings.Split(p.run("ethtool -k wan")+p.run("ethtool -k lo"), "\n")
	for _, line := range []string{OffloadFeature + ": off [fixed]", alwaysOn + ": on [fixed]"} {
		if !slices.Contains(shown, line) {
			t.Fatalf("ethtool does not show %q", line)
		}
	}
	if got := p.conn.Offload(p.link); got != (ethtool.State{Fixed: true}) {
		t.Errorf("%s is %+v", OffloadFeature, got)
	}
	lo, fixed := Link{Name: "lo"}, kernelFeature{conn: p.conn, name: alwaysOn}
	if err, got := fixed.set(lo, false), fixed.get(lo); !errors.Is(err, ethtool.ErrRefused) || got != (ethtool.State{On: true, Fixed: true}) {
		t.Errorf("switching %s off gives %v, and leaves %+v", alwaysOn, err, got)
	}
}

func TestALaterRunSwitchesOnAnOffloadThatWasLeftOff(t *testing.T) {
	for name, meanwhile := range map[string][]string{"the qdisc kept": nil, "the qdisc deleted": {"tc qdisc del dev wan root"}} {
		t.Run(name, func(t *testing.T) {
			p := newPort(t)
			p.run(usersTBF)
			s := p.start()
			p.shape(s, shapes["lanes"], false)
			p.refuses = true
			if p.keep(s); p.offloads() || !strings.Contains(p.describe(), "tbf 5:") {
				t.Fatalf("the port has:\n%s", p.describe())
			}
			for _, command := range meanwhile {
				p.run(command)
			}
			before, s := p.run("tc qdisc show dev wan"), p.start()
			s.offload = &p.kernelFeature // which may be switched on under the user's qdisc
			if p.keep(s); !p.offloads() || p.run("tc qdisc show dev wan") != before {
				t.Errorf("the port had:\n%s\nand has:\n%s", before, p.describe())
			}
			if left, err := os.ReadDir(p.dir); err != nil || len(left) > 0 {
				t.Errorf("the records are %v: %v", left, err)
			}
		})
	}
}
