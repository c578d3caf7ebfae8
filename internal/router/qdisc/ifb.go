package qdisc

import (
	"errors"
	"fmt"
	"hash/crc32"
	"slices"
	"strings"

	"github.com/mdlayher/netlink"
	rtnl "github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

const (
	ifbPrefix = "acns-"
	// ownsHookAlias is the alias of an IFB device for whose sake acnsd added
	// the ingress hook, and must remove it again.
	ownsHookAlias = "acnsd download queue, with its own clsact"

	// redirectPriority comes late, so that the user's filters see packets first.
	redirectPriority = 0xac5d

	hookHandle    uint32 = 0xffff0000
	ingressFilter uint32 = 0xfffffff2
	egressFilter  uint32 = 0xfffffff3

	noAddressGeneration = 1 // IN6_ADDR_GEN_MODE_NONE
)

// ifbName returns the name of the IFB device that queues an interface's
// arrivals.
func ifbName(name string) string {
	if len(ifbPrefix+name) < unix.IFNAMSIZ {
		return ifbPrefix + name
	}
	return fmt.Sprintf("%s%08x", ifbPrefix, crc32.ChecksumIEEE([]byte(name)))
}

func (l Link) isOurIFB() bool { return l.isIFB && strings.HasPrefix(l.Name, ifbPrefix) }

// ShapeIngress makes sure that what arrives on link passes a shaper, on an IFB
// device that it returns. It reports whether something else had disturbed
// that.
func (s *Shaper) ShapeIngress(link Link, shape Shape) (ifb Link, repaired bool, err error) {
	if ifb, err = ensureIFB(link); err != nil {
		// A redirection to a missing device would drop every packet.
		return Link{}, false, errors.Join(err, s.unredirect(link))
	}
	known := s.feeding[link.Index]
	if !ifb.Up {
		if err := rtnl.LinkSetUp(ifb.device()); err != nil {
			return Link{}, false, errors.Join(fmt.Errorf("bring up %s: %w", ifb.Name, err), s.unredirect(link))
		}
		ifb.Up, repaired = true, known
	}
	reshaped, err := s.Shape(ifb, shape)
	if err != nil {
		return Link{}, false, err
	}
	redirected, err := s.redirect(link, ifb)
	if err != nil {
		return Link{}, false, fmt.Errorf("redirect the arrivals of %s to %s (needs CONFIG_NET_SCH_INGRESS, NET_CLS_U32 and NET_ACT_MIRRED): %w", link.Name, ifb.Name, err)
	}
	s.feeding[link.Index] = true
	return ifb, repaired || reshaped || known && redirected, nil
}

// ensureIFB returns link's IFB device, described as carrying link's frames.
func ensureIFB(link Link) (Link, error) {
	name := ifbName(link.Name)
	ifb, err := LinkByName(name)
	if errors.Is(err, ErrNoLink) {
		attrs := rtnl.NewLinkAttrs()
		attrs.Name = name
		dev := &rtnl.Ifb{LinkAttrs: attrs}
		if err := rtnl.LinkAdd(dev); err != nil {
			return Link{}, fmt.Errorf("create the IFB device %s (needs CONFIG_IFB): %w", name, err)
		}
		// It needs no link-local address. This fails where IPv6 is off.
		_ = rtnl.LinkSetIP6AddrGenMode(dev, noAddressGeneration)
		ifb, err = LinkByName(name)
	}
	if err != nil {
		return Link{}, err
	}
	if !ifb.isIFB {
		return Link{}, fmt.Errorf("the name %s is taken by an interface that is no IFB device: %w", name, unix.EEXIST)
	}
	ifb.MTU, ifb.HeaderLen = link.MTU, link.HeaderLen
	return ifb, nil
}

// redirect sends link's arrivals to ifb, and reports whether they were not
// going there.
func (s *Shaper) redirect(link, ifb Link) (bool, error) {
	qdiscs, err := s.conn.qdiscs(link.Index)
	if err != nil {
		return false, err
	}
	missing := childOf(qdiscs, parentIngress).Kind == ""
	s.ownsHook[link.Index] = s.ownsHook[link.Index] || missing || ifb.alias == ownsHookAlias
	if s.ownsHook[link.Index] && ifb.alias != ownsHookAlias {
		if err := rtnl.LinkSetAlias(ifb.device(), ownsHookAlias); err != nil {
			return false, err
		}
	}
	if missing {
		if err := s.conn.put(node{Kind: "clsact", Handle: hookHandle, Parent: parentIngress, index: link.Index}); err != nil {
			return false, err
		}
	}
	if target, err := redirectTarget(link); err != nil || target == ifb.Index {
		return false, err
	}
	if err := s.unredirect(link); err != nil {
		return false, err
	}
	return true, rtnl.FilterAdd(&rtnl.U32{ // without a selector, it matches everything
		FilterAttrs: rtnl.FilterAttrs{LinkIndex: link.Index, Parent: ingressFilter, Priority: redirectPriority, Protocol: unix.ETH_P_ALL},
		Actions:     []rtnl.Action{rtnl.NewMirredAction(ifb.Index)},
	})
}

// redirectTarget returns the index of the device to which acnsd's filter on
// link redirects, or zero.
func redirectTarget(link Link) (int, error) {
	filters, err := rtnl.FilterList(link.device(), ingressFilter)
	for _, f := range filters {
		if u32, ok := f.(*rtnl.U32); ok && u32.Priority == redirectPriority {
			for _, a := range u32.Actions {
				if mirred, ok := a.(*rtnl.MirredAction); ok {
					return mirred.Ifindex, nil
				}
			}
		}
	}
	return 0, err
}

func (n node) isRedirect() bool { return n.Kind == "u32" && n.info>>16 == redirectPriority }

// unredirect removes acnsd's filter from link, if it is there.
func (s *Shaper) unredirect(link Link) error {
	filters, err := s.conn.filters(link.Index, ingressFilter)
	if err != nil || !slices.ContainsFunc(filters, node.isRedirect) {
		return err
	}
	_, err = s.conn.ask(unix.RTM_DELTFILTER, netlink.Acknowledge, node{index: link.Index, Parent: ingressFilter, info: redirectPriority << 16})
	return err
}

// removeIFB deletes one of acnsd's IFB devices, after whatever feeds it.
func (s *Shaper) removeIFB(ifb Link, all []Link) error {
	for _, link := range all {
		// The interface may have been renamed since.
		if target, _ := redirectTarget(link); target != ifb.Index && ifbName(link.Name) != ifb.Name {
			continue
		}
		if err := s.unredirect(link); err != nil {
			return fmt.Errorf("stop redirecting the arrivals of %s: %w", link.Name, err)
		}
		delete(s.ownsHook, link.Index)
		if ifb.alias == ownsHookAlias {
			if err := s.removeHook(link); err != nil {
				return fmt.Errorf("remove the clsact qdisc of %s: %w", link.Name, err)
			}
		}
	}
	if err := rtnl.LinkDel(ifb.device()); err != nil {
		return fmt.Errorf("delete %s: %w", ifb.Name, err)
	}
	return nil
}

// removeHook deletes link's clsact qdisc, unless someone has come to use it.
func (s *Shaper) removeHook(link Link) error {
	for _, parent := range []uint32{ingressFilter, egressFilter} {
		if filters, err := s.conn.filters(link.Index, parent); err != nil || len(filters) > 0 {
			return err
		}
	}
	qdiscs, err := s.conn.qdiscs(link.Index)
	if hook := childOf(qdiscs, parentIngress); hook.Kind == "clsact" {
		return s.conn.remove(hook)
	}
	return err
}
