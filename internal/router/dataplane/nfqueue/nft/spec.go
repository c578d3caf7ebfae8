// Package nft owns acnsd's nftables tables, which hand packets to NFQUEUE
// and take the marks that they come back with.
//
// Each hook in use has two chains, since a packet that returns from a queue
// goes on with the next chain. For one bottleneck they read:
//
//	chain postrouting_queue {        priority 98
//		oifname wan goto gate_0
//	}
//	chain gate_0 {
//		multicast, bridged, or inside IPsec: return
//		@alive: goto queue_0
//		not @asked: update @alive, add @asked, goto queue_0
//	}
//	chain queue_0 {
//		queue to the worker that the flow hashes to
//	}
//	chain postrouting_apply {        priority 99
//		mark & mask == 0: accept
//		oifname wan: goto apply
//	}
//	chain apply {
//		update @alive, delete @asked
//		write the bits that the mark asks for and clear it, or leave it to the writer
//	}
//
// The two sets are a watchdog that needs no help from the daemon. The kernel's
// bypass covers a daemon that is dead, but one that is stopped would hold every
// packet. So packets are queued only during a short lease, which marked verdicts
// renew. Once it has run out, as on an idle link, the next packet gets one more
// lease on credit, noted in asked. If no verdict follows, packets bypass the
// queue until one does. Renewing the lease from user space instead would take
// several transactions a second, each of which makes other programs that are
// reading the ruleset start over.
package nft

import (
	"os"
	"time"

	"acns/internal/router/dataplane/writer"
)

// Lease is how long packets are queued after the last marked verdict. A worker
// with traffic must mark a verdict several times within it.
const Lease = 100 * time.Millisecond

// Spec is the table that acnsd wants.
type Spec struct {
	// Ports selects the table of the bridge family, whose taps are on a
	// bridge's ports. The other is of the inet family.
	Ports bool
	Marks writer.Marks
	// Writes is what the rules can do to packets.
	Writes writer.Abilities
	// HandOver leaves the marks beyond Writes on packets that have yet to pass
	// a device, for the writer there.
	HandOver bool
	// Waivers adds the rules of waivers.go, which need Linux 6.3.
	Waivers bool
	Taps    []Tap
}

// Tap sends one direction of an interface's packets to a range of queues.
type Tap struct {
	// Interface is matched by name, since a ruleset that the user saves must
	// load again at boot, before the interface exists.
	Interface string
	Ingress   bool
	// Bridged says that the interface is a bridge whose frames between ports
	// may pass the IP hooks too, although they never meet its qdisc.
	Bridged    bool
	FirstQueue uint16
	Queues     uint16
}

// SeesBridgedFrames reports whether the kernel has br_netfilter.
func SeesBridgedFrames() bool {
	_, err := os.Stat("/proc/sys/net/bridge")
	return err == nil
}
