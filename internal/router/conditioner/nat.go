package conditioner

import "sync"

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
	tracked
}

// lookUp returns what conntrack knows of a connection, and whether that is certain.
func (n *nat) lookUp(place int, c *bpfConnection) (tracked, bool) {
	n.mu.Lock()
	defer n.mu.Unlock()
	serial, arriving := c.Serial, c.wireKey(ingress)
	if n.absent {
		return tracked{inside: arriving.Destination()}, true
	}
	// An answer from before the connection was open has no terms.
	if a, ok := n.known[place]; ok && a.serial == serial && !c.awaitsTerms() {
		return a.tracked, true
	}
	t, certain := n.conntrack.lookUp(arriving)
	if certain {
		if n.known == nil {
			n.known = map[int]answer{}
		}
		n.known[place] = answer{serial, t}
	}
	return t, certain
}

func (n *nat) close() error { return n.conntrack.close() }
