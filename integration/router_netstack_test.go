package integration

import (
	"testing"

	"acns/internal/lab/network"
	"acns/internal/lab/traffic"
)

// Steering relies on the standard, and not on Linux's reading of it. gVisor's TCP shares
// no code with Linux's. As the sender it must obey lowered windows, and as the receiver
// it has its own window scale and its own way of acknowledging.
func TestSteeringGovernsGVisorsTCP(t *testing.T) {
	// Without offloads gVisor gets whole checksums, and so verifies what acnsd rewrote.
	eachRig(t, network.PathConfig{NAT: true, Firewall: true, NoOffloads: true}, func(r *rig) {
		r.start(rigSteered)
		for _, role := range []struct {
			name     string
			download bool
		}{{"gVisor sends", false}, {"gVisor receives", true}} {
			tr := r.startNetstack(role.download)
			// A sender that reports nothing would seem to have neither delay nor loss.
			reports := change(tr.Info, func(before, after traffic.Info) string {
				return unless(after.Sent > before.Sent && after.RTT > rigRTT/2, "the sender reports %+v", after)
			})
			holds(r, role.name, byWindow,
				useBy(r, rigRate, tr.Received), senderDelay(tr), resent(tr), reports, r.windowAlone(role.download, tr.port, isSteered))
			tr.finish(r)
		}
		if n, err := r.path.Router.InvalidDrops(); err != nil || n > 0 {
			r.Errorf("the firewall found %d packets invalid (error %v)", n, err)
		}
	})
}
