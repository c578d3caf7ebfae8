package qdisc

import (
	"errors"
	"fmt"
	"hash/crc32"
	"strings"

	rtnl "github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

const (
	ifbPrefix = "acns-"
	// ownsHookAlias is the alias of an IFB device for whose sake acnsd added
	// the ingress hook, and must remove it again.
	ownsHookAlias = "acnsd download queue, with its own clsact"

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
		return Link{}, false, errors.Join(err, s.unredirect(link, ifbName(link.Name)))
	}
	known := s.feeding[link.Index]
	if !ifb.Up {
		if err := rtnl.LinkSetUp(ifb.device()); err != nil {
			return Link{}, false, errors.Join(fmt.Errorf("bring up %s: %w", ifb.Name, err), s.unredirect(link, ifbName(link.Name)))
		}
		ifb.Up, repaired = true, known
	}
	reshaped, err := s.Shape(ifb, shape)
	if err != nil {
		return Link{}, false, err
	}
	redirected, err := s.redirect(link, ifb)
	if err != nil {
		return Link{}, false, err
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

// removeIFB deletes one of acnsd's IFB devices, after whatever feeds it.
func (s *Shaper) removeIFB(ifb Link, all []Link) error {
	for _, link := range all {
		// The interface may have been renamed since.
		if a, _ := inspectFilters(link); a.filterTarget != ifb.Index && ifbName(link.Name) != ifb.Name {
			continue
		}
		if err := s.unredirect(link, ifb.Name); err != nil {
			return fmt.Errorf("stop redirecting the arrivals of %s: %w", link.Name, err)
		}
		delete(s.ownsHook, link.Index)
		if ifb.alias == ownsHookAlias {
			if err := s.conn.removeHook(link); err != nil {
				return fmt.Errorf("remove the clsact qdisc of %s: %w", link.Name, err)
			}
		}
	}
	if err := removeChain(ifb.Name); err != nil {
		return fmt.Errorf("stop redirecting to %s: %w", ifb.Name, err)
	}
	if err := rtnl.LinkDel(ifb.device()); err != nil {
		return fmt.Errorf("delete %s: %w", ifb.Name, err)
	}
	return nil
}
