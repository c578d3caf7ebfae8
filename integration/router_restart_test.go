package integration

import (
	"os"
	"testing"
	"time"

	"acns/internal/lab/network"
	"acns/internal/lab/traffic"
)

// savedWithin is the age at which a connection is in acnsd's file, and some.
const savedWithin = 2500 * time.Millisecond

func (r *rig) handshakesFile() string { return r.acnsd.Control + ".wan.handshakes" }

// startFour starts transfers whose senders drops hardly slow. The two ends have
// different scales, so that a mix-up shows.
func (r *rig) startFour(ends traffic.Ends) (all []*traffic.Transfer) {
	r.Helper()
	must(r, r.path.Client.SetSysctl("net.ipv4.tcp_rmem", "4096 131072 1000000"))
	must(r, r.path.Server.SetSysctl("net.ipv4.tcp_rmem", "4096 131072 16000000"))
	for range 4 {
		all = append(all, startTCP(r, traffic.TCP{Ends: ends, Congestion: bbrOrReno(r)}))
	}
	return all
}

// allSteered checks that their windows alone govern some transfers for a whole run.
func (r *rig) allSteered(when string, download bool, all []*traffic.Transfer) {
	r.Helper()
	gauges := []gauge{use(r, rigFastRate, all...), fairness(all)}
	for _, tr := range all {
		// The sender has the last word on what a window field means.
		window := state(func() string {
			info := tr.Info()
			return unless(info.PeerWindow < steeredWindow, "the sender has a window of %d", info.PeerWindow)
		})
		gauges = append(gauges, senderDelay(tr), resent(tr), window, r.windowAlone(download, tr.Port(), hasWindow))
	}
	holds(r, when, byWindow, gauges...)
}

// Each rig here has four senders that pace at twice the usual rate, and starts acnsd twice.
// Four at once slowed even the yardstick by a tenth, so the cases run alone, one by one.
func TestOpenConnectionsAreSteeredAfterARestart(t *testing.T) {
	// The modem keeps the windows from growing by megabytes while acnsd is away.
	const modemRate = rigFastRate * 1_250_000 / 8
	home, bare, public := modems(modemRate, modemRate), modems(modemRate, modemRate), modems(modemRate, modemRate)
	home.Firewall, bare.NAT, public.NAT, public.Firewall = true, false, false, true
	stop := func(r *rig) { must(r, r.acnsd.Stop()) }
	forget := func(r *rig) {
		stop(r)
		must(r, os.Remove(r.handshakesFile()))
	}
	for name, c := range map[string]struct {
		path                  network.PathConfig
		end                   func(*rig)
		upload, ipv6, inbound bool
		without               string // a sysctl of the client's
	}{
		"a stop":                     {path: home, end: stop},
		"a stop, without conntrack":  {path: bare, end: stop, upload: true},
		"a crash, without conntrack": {path: bare, end: func(r *rig) { time.Sleep(savedWithin); r.acnsd.Kill() }, ipv6: true},
		"no timestamps":              {path: home, end: stop, without: "net.ipv4.tcp_timestamps"},
		// As after an upgrade from a release that saved nothing.
		"no file":                      {path: home, end: forget, upload: true, ipv6: true},
		"no file, opened from outside": {path: public, end: forget, inbound: true},
	} {
		t.Run(name, func(t *testing.T) {
			eachRigAlone(t, c.path, func(r *rig) {
				if c.without != "" {
					must(r, r.path.Client.SetSysctl(c.without, "0"))
				}
				r.start(rigFast)
				ends := traffic.Ends{Client: r.path.Client, Server: r.path.Server, Download: !c.upload, IPv6: c.ipv6}
				if c.inbound {
					ends.Client, ends.Server, ends.Download = ends.Server, ends.Client, c.upload
				}
				all := r.startFour(ends)
				r.await("the transfers are steered", func() string {
					b := r.bottleneck(!c.upload)
					return unless(b.SteeredFlows == len(all), "%+v", b)
				})
				c.end(r)
				startDaemon(r, r.acnsd)
				r.allSteered("after the restart", !c.upload, all)
				for _, tr := range all {
					must(r, tr.Finish())
				}
				if c.path.Firewall {
					if n, err := r.path.Router.InvalidDrops(); err != nil || n > 0 {
						r.Errorf("the firewall found %d packets invalid (error %v)", n, err)
					}
				}
			})
		})
	}
}

func TestConnectionsOfUnknownScaleAreLeftAlone(t *testing.T) {
	t.Parallel()
	for name, meanwhile := range map[string]func(*rig){
		"a damaged file": func(r *rig) {
			data, err := os.ReadFile(r.handshakesFile())
			must(r, err)
			data[len(data)/2]++
			must(r, os.WriteFile(r.handshakesFile(), data, 0o600))
		},
		"conntrack that began late": func(r *rig) {
			must(r, os.Remove(r.handshakesFile()))
			r.nft("add table inet late", "add chain inet late forward { type filter hook forward priority 0; }", "add rule inet late forward ct state new counter")
		},
	} {
		t.Run(name, func(t *testing.T) {
			eachRig(t, network.PathConfig{}, func(r *rig) {
				r.start(rigSteered)
				r.load(upload(r.path))
				r.await("the transfer is steered", func() string {
					f := r.flowOf(false, r.bulk.Port())
					return unless(hasWindow(f), "%+v", f)
				})
				must(r, r.acnsd.Stop())
				meanwhile(r)
				startDaemon(r, r.acnsd)
				r.governed("after the restart")
				r.notSteered("handshake was not seen")
				if b := r.bottleneck(false); b.WindowsLowered > 0 {
					r.Errorf("%+v", b)
				}
				r.finish()
			})
		})
	}
}
