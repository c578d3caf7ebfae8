package shim

import (
	"fmt"
	"net/netip"
	"slices"
)

// SetPeers gives the prefixes with which ACNS is spoken. None means all.
func (s *Shim) SetPeers(peers []netip.Prefix) error {
	if len(peers) == 0 {
		peers = []netip.Prefix{netip.PrefixFrom(netip.IPv4Unspecified(), 0), netip.PrefixFrom(netip.IPv6Unspecified(), 0)}
	}
	// The new ones come first, so that a peer in both lists is never missing.
	wanted := map[bpfPeerKey]bool{}
	for _, p := range peers {
		wanted[peerKey(p)] = true
		if err := s.objects.Peers.Put(peerKey(p), uint8(1)); err != nil {
			return fmt.Errorf("add the peer %v: %w", p, err)
		}
	}
	for _, p := range s.peers {
		if key := peerKey(p); !wanted[key] {
			wanted[key] = true // It may be listed twice.
			if err := s.objects.Peers.Delete(key); err != nil {
				return fmt.Errorf("remove the peer %v: %w", p, err)
			}
		}
	}
	s.peers = slices.Clone(peers)
	return nil
}

// IsPeer reports whether ACNS is spoken with an address.
func (s *Shim) IsPeer(address netip.Addr) bool {
	return slices.ContainsFunc(s.peers, func(p netip.Prefix) bool { return p.Contains(address) })
}

func peerKey(p netip.Prefix) bpfPeerKey {
	const versionBits, addressBits = 32, 128
	key := bpfPeerKey{Bits: uint32(versionBits + addressBits - p.Addr().BitLen() + p.Bits()), Address: p.Masked().Addr().As16()}
	if p.Addr().Is6() {
		key.Ipv6 = 1
	}
	return key
}
