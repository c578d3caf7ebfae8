package conditioner

import (
	"net/netip"
	"sync"
)

// nat is the router's one way to a connection's address behind NAT. It asks
// conntrack until that knows, and then remembers. It is safe for concurrent use.
type nat struct {
	mu        sync.Mutex
	conntrack conntrack
	known     map[int]answer // by place
	absent    bool           // nothing is translated, so nothing is asked
}

type answer struct {
	serial uint32
	inside netip.AddrPort
}

// inside returns the connection's end on this side of the interface, and whether
// that is certain.
func (n *nat) inside(place int, c *bpfConnection) (netip.AddrPort, bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	serial, arriving := c.Serial, c.wireKey(ingress)
	if n.absent {
		return arriving.Destination(), true
	}
	if a, ok := n.known[place]; ok && a.serial == serial {
		return a.inside, true
	}
	inside, certain := n.conntrack.inside(arriving)
	if certain {
		if n.known == nil {
			n.known = map[int]answer{}
		}
		n.known[place] = answer{serial, inside}
	}
	return inside, certain
}

func (n *nat) close() error { return n.conntrack.close() }
