package qdisc

import (
	"errors"
	"fmt"
	"math"
	"slices"
	"strings"

	"github.com/google/nftables"
	"github.com/mdlayher/netlink"
	rtnl "github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"acns/internal/router/ruleset"
)

// A packet that comes back from an IFB device skips all that watches an
// interface's ingress: tc's filters, and after them nftables' ingress chains.
// So it must be sent there only after the last of the user's. That takes a tc
// filter, or where the user has such chains, a chain after them. It also skips
// the egress chains of the interface that it leaves by, which nothing can mend.
const (
	// redirectPriority is the last that tc has.
	redirectPriority = 0xffff
	// legacyPriority is where a crashed acnsd of an earlier release leaves its filter.
	legacyPriority = 0xac5d

	forwardModule = "nft_fwd_netdev"

	hookHandle    uint32 = 0xffff0000
	ingressFilter uint32 = 0xfffffff2
	egressFilter  uint32 = 0xfffffff3
)

// ErrArrivalsTaken says that something of the user's leaves no place for the
// redirection of a download.
var ErrArrivalsTaken = errors.New("acnsd cannot shape its download")

// arrivals is what watches an interface's ingress.
type arrivals struct {
	filterTarget int    // of acnsd's filter
	filterAt     uint16 // its priority, or zero if there is none
	// chainAt is the priority that acnsd's chain must have, or nil if a filter
	// will do. hasChain says whether it is there, at that priority.
	chainAt  *nftables.ChainPriority
	hasChain bool
	anyChain bool // of acnsd's, at any priority
	// ipsec is set if packets may arrive a second time, decrypted. Only a chain
	// can tell those, and keep them from being shaped twice.
	ipsec bool
}

// CheckArrivals fails with ErrArrivalsTaken if the download of link could not
// be shaped. It changes nothing.
func CheckArrivals(link Link) error {
	a, err := inspectArrivals(link)
	if err == nil && a.chainAt != nil && len(missing(forwardModule)) > 0 {
		return fmt.Errorf("%s has an ingress chain, and without the module nft_fwd_netdev %w; install that module", link.Name, ErrArrivalsTaken)
	}
	return err
}

func inspectArrivals(link Link) (arrivals, error) {
	a, err := inspectFilters(link)
	if err == nil {
		err = a.inspectChains(link)
	}
	return a, err
}

// inspectFilters finds acnsd's own filter even if it fails.
func inspectFilters(link Link) (a arrivals, err error) {
	filters, err := rtnl.FilterList(link.device(), ingressFilter)
	if err != nil {
		return a, fmt.Errorf("read the ingress filters of %s: %w", link.Name, err)
	}
	for _, f := range filters {
		priority := f.Attrs().Priority
		index, redirects := redirection(f)
		target, targetErr := LinkByIndex(index)
		ourPlace := priority == redirectPriority || priority == legacyPriority
		switch {
		case redirects && ourPlace && (targetErr != nil || target.isOurIFB()):
			a.filterTarget, a.filterAt = index, priority
		case redirects && target.isIFB:
			err = fmt.Errorf("a filter of %s already redirects to %s, as SQM does, so %w; stop that shaper, or run: tc filter del dev %[1]s ingress pref %[4]d",
				link.Name, target.Name, ErrArrivalsTaken, priority)
		case priority == redirectPriority:
			err = fmt.Errorf("a filter of %s has the last priority, so %w; give it one below %d", link.Name, ErrArrivalsTaken, priority)
		}
	}
	return a, err
}

func (a *arrivals) inspectChains(link Link) error {
	var chains []ruleset.DeviceChain
	err := ruleset.Once(func(c *ruleset.Conn) (err error) {
		chains, err = c.DeviceChains()
		return err
	})
	if err != nil && !errors.Is(ruleset.Probe(), errors.ErrUnsupported) {
		return fmt.Errorf("read the chains of nftables: %w", err)
	}
	var ours ruleset.DeviceChain
	for _, c := range chains {
		switch {
		case c.Table == redirectTable(ifbName(link.Name)).Name:
			a.anyChain, ours = true, c
		case c.Egress && slices.ContainsFunc(c.Devices, func(name string) bool { return name != link.Name }):
			return fmt.Errorf("arrivals on %s would skip the egress chain %s of the table %s, so %w; "+
				"move its rules to a postrouting chain, or in place of download give the LAN interface an entry with that rate", link.Name, c.Name, c.Table, ErrArrivalsTaken)
		case c.Egress, !c.Devices.Include(link.Name):
		case c.Priority == math.MaxInt32:
			return fmt.Errorf("the chain %s of the table %s has the last priority on %s, so %w; give it a lower one", c.Name, c.Table, link.Name, ErrArrivalsTaken)
		case a.chainAt == nil || int32(*a.chainAt) <= c.Priority:
			// Right behind it, since a flowtable may follow and take packets away.
			a.chainAt = new(nftables.ChainPriority(c.Priority + 1))
		}
	}
	if a.ipsec = err == nil && hasIPsec() && len(missing(forwardModule)) == 0; a.ipsec && a.chainAt == nil {
		a.chainAt = new(*nftables.ChainPriorityFilter - 1)
	}
	a.hasChain = a.chainAt != nil && ours.Priority == int32(*a.chainAt) && ours.Devices.Include(link.Name)
	return nil
}

// redirection returns the device to which a filter redirects. The index of
// one that is gone is zero.
func redirection(f rtnl.Filter) (index int, redirects bool) {
	var actions []rtnl.Action
	switch f := f.(type) {
	case *rtnl.U32:
		actions = f.Actions
	case *rtnl.MatchAll:
		actions = f.Actions
	case *rtnl.Flower:
		actions = f.Actions
	case *rtnl.FwFilter:
		actions = f.Actions
	}
	for _, a := range actions {
		if mirred, ok := a.(*rtnl.MirredAction); ok && mirred.MirredAction == rtnl.TCA_EGRESS_REDIR {
			return mirred.Ifindex, true
		}
	}
	return 0, false
}

// redirect sends link's arrivals to ifb, and reports whether they were going
// nowhere, or to another device.
func (s *Shaper) redirect(link, ifb Link) (bool, error) {
	a, err := inspectArrivals(link)
	if err != nil {
		return false, errors.Join(err, s.unredirect(link, ifb.Name))
	}
	lost := a.filterTarget != ifb.Index && !a.anyChain
	if a.chainAt != nil {
		// The filter goes first, so that the firewall holds even if the chain fails.
		err := s.removeFilter(link, a)
		if err == nil && a.filterAt != 0 && (s.ownsHook[link.Index] || ifb.alias == ownsHookAlias) {
			err = s.conn.removeHook(link)
		}
		if err != nil {
			return false, err
		}
		return lost, redirectByChain(link, ifb, a)
	}
	if a.anyChain {
		if err := removeChain(ifb.Name); err != nil {
			return false, err
		}
	}
	if a.filterTarget == ifb.Index && a.filterAt == redirectPriority {
		return false, nil
	}
	if err = s.removeFilter(link, a); err == nil {
		err = s.redirectByFilter(link, ifb)
	}
	if err != nil {
		return false, fmt.Errorf("redirect the arrivals of %s to %s (needs CONFIG_NET_SCH_INGRESS, NET_CLS_U32 and NET_ACT_MIRRED): %w", link.Name, ifb.Name, err)
	}
	return lost, nil
}

func (s *Shaper) redirectByFilter(link, ifb Link) error {
	qdiscs, err := s.conn.qdiscs(link.Index)
	if err != nil {
		return err
	}
	missing := childOf(qdiscs, parentIngress).Kind == ""
	s.ownsHook[link.Index] = s.ownsHook[link.Index] || missing || ifb.alias == ownsHookAlias
	if s.ownsHook[link.Index] && ifb.alias != ownsHookAlias {
		if err := rtnl.LinkSetAlias(ifb.device(), ownsHookAlias); err != nil {
			return err
		}
	}
	if missing {
		if err := s.conn.addHook(link); err != nil {
			return err
		}
	}
	return rtnl.FilterAdd(&rtnl.U32{ // without a selector, it matches everything
		FilterAttrs: rtnl.FilterAttrs{LinkIndex: link.Index, Parent: ingressFilter, Priority: redirectPriority, Protocol: unix.ETH_P_ALL},
		Actions:     []rtnl.Action{rtnl.NewMirredAction(ifb.Index)},
	})
}

func redirectTable(ifb string) *nftables.Table {
	return &nftables.Table{Family: nftables.TableFamilyNetdev, Name: strings.ReplaceAll(ifb, "-", "_")}
}

func redirectByChain(link, ifb Link, a arrivals) error {
	table := redirectTable(ifb.Name)
	chain := &nftables.Chain{
		Table: table, Name: "download", Type: nftables.ChainTypeFilter,
		Hooknum: nftables.ChainHookIngress, Priority: a.chainAt, Device: link.Name,
	}
	err := ruleset.Once(func(c *ruleset.Conn) error {
		if a.hasChain {
			if target, skips, err := c.ForwardsTo(chain); err != nil || target == ifb.Index && skips == a.ipsec {
				return err
			}
		}
		c.AddTable(table)
		c.DelTable(table)
		c.AddTable(table)
		c.AddChain(chain)
		if err := c.Flush(); err != nil {
			return err
		}
		return c.AddForward(chain, ifb.Index, a.ipsec)
	})
	if err != nil {
		return fmt.Errorf("redirect the arrivals of %s after its ingress chains (needs CONFIG_NFT_FWD_NETDEV): %w", link.Name, err)
	}
	return nil
}

func removeChain(ifb string) error {
	err := ruleset.Once(func(c *ruleset.Conn) error { return c.Remove(redirectTable(ifb)) })
	if err != nil && errors.Is(ruleset.Probe(), errors.ErrUnsupported) {
		return nil
	}
	return err
}

func (s *Shaper) removeFilter(link Link, a arrivals) error {
	if a.filterAt == 0 {
		return nil
	}
	return s.conn.removeFilters(link, ingressFilter, a.filterAt)
}

// unredirect lets link's arrivals take their own way.
func (s *Shaper) unredirect(link Link, ifb string) error {
	a, _ := inspectFilters(link) // the user's obstacles do not matter here
	return errors.Join(s.removeFilter(link, a), removeChain(ifb))
}

func (c *Conn) filtersAt(link Link, parent uint32, priority uint16) ([]node, error) {
	filters, err := c.filters(link.Index, parent)
	return slices.DeleteFunc(filters, func(n node) bool { return n.Kind != "u32" || n.info>>16 != uint32(priority) }), err
}

// removeFilters deletes the u32 filters of one priority, if there are any.
func (c *Conn) removeFilters(link Link, parent uint32, priority uint16) error {
	if filters, err := c.filtersAt(link, parent, priority); err != nil || len(filters) == 0 {
		return err
	}
	_, err := c.ask(unix.RTM_DELTFILTER, netlink.Acknowledge, node{index: link.Index, Parent: parent, info: uint32(priority) << 16})
	return err
}

func (c *Conn) addHook(link Link) error {
	return c.put(node{Kind: "clsact", Handle: hookHandle, Parent: parentIngress, index: link.Index})
}

// removeHook deletes link's clsact qdisc, unless someone has come to use it.
func (c *Conn) removeHook(link Link) error {
	for _, parent := range []uint32{ingressFilter, egressFilter} {
		if filters, err := c.filters(link.Index, parent); err != nil || len(filters) > 0 {
			return err
		}
	}
	qdiscs, err := c.qdiscs(link.Index)
	if hook := childOf(qdiscs, parentIngress); hook.Kind == "clsact" {
		return c.remove(hook)
	}
	return err
}
