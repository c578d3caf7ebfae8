package network

import (
	"fmt"
	"net/netip"

	"github.com/google/nftables"
	"github.com/google/nftables/expr"
)

const providerHops = 3

func (p *Path) createProvider() error {
	for i := range providerHops {
		ns, err := p.namespace(fmt.Sprintf("provider%d", i+1))
		if err != nil {
			return err
		}
		p.Provider = append(p.Provider, Router{ns})
	}
	return p.Provider[0].Silence()
}

// ProviderAddr returns the address from which one of Provider answers the clients.
func (p *Path) ProviderAddr(i int, ipv6 bool) netip.Addr {
	return address(ipv6, len(p.Routers)+1+i, upstream).Addr()
}

// linksBeyond returns the ends of each link from ISP to Server, the nearer end first.
func (p *Path) linksBeyond() (links [][2]Port) {
	near := p.ISP.WAN()
	for _, r := range p.Provider {
		links, near = append(links, [2]Port{near, r.LAN()}), r.WAN()
	}
	return append(links, [2]Port{near, p.Server.Port()})
}

// Silence drops all that a router sends of its own. It goes on forwarding.
func (r Router) Silence() error {
	chain := firewallChain()
	chain.Name, chain.Hooknum = "output", nftables.ChainHookOutput
	return r.addRule(chain, &expr.Verdict{Kind: expr.VerdictDrop})
}
