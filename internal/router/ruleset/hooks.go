package ruleset

import (
	"bytes"
	"errors"
	"slices"
	"strings"

	"github.com/google/nftables"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"

	"acns/internal/sys/nlsock"
)

// Attributes of a hook, and of its list of devices (linux/netfilter/nf_tables.h).
const (
	chainDevices     = 4
	flowtableDevices = 3
	deviceName       = 1
	devicePrefix     = 2
	inetIngress      = 5 // NF_INET_INGRESS
)

// Devices are the interfaces of a hook. A name that ends in * is a prefix.
type Devices []string

func parseDevices(list []byte) (d Devices) {
	for typ, suffix := range map[uint16]string{deviceName: "", devicePrefix: "*"} {
		for _, name := range attributes(list, typ) {
			d = append(d, string(bytes.TrimRight(name, "\x00"))+suffix)
		}
	}
	return d
}

// Include reports whether an interface is among them.
func (d Devices) Include(name string) bool {
	return slices.ContainsFunc(d, func(pattern string) bool {
		prefix, wild := strings.CutSuffix(pattern, "*")
		return name == pattern || wild && strings.HasPrefix(name, prefix)
	})
}

// Flowtable is a fast path on which established flows skip netfilter.
type Flowtable struct {
	Name     string // its table's and its own
	Hardware bool   // the flows may skip the kernel altogether
	Devices  Devices
}

// Flowtables lists the flowtables of the network namespace. A kernel that
// cannot be asked has none.
func Flowtables() (found []Flowtable) {
	_ = Once(func(c *Conn) error {
		replies, err := c.ask(unix.NFPROTO_UNSPEC, nftables.NFT_MSG_GETFLOWTABLE, netlink.Dump, nil)
		for _, body := range replies {
			found = append(found, parseFlowtable(body))
		}
		return err
	})
	return found
}

func parseFlowtable(body []byte) Flowtable {
	return Flowtable{
		Name:     text(body, nftables.NFTA_FLOWTABLE_TABLE) + "/" + text(body, nftables.NFTA_FLOWTABLE_NAME),
		Hardware: number(body, nftables.NFTA_FLOWTABLE_FLAGS)&uint32(nftables.FlowtableFlagsHWOffload) != 0,
		Devices:  parseDevices(nlsock.Attribute(nlsock.Attribute(body, nftables.NFTA_FLOWTABLE_HOOK), flowtableDevices)),
	}
}

// DeviceChain is a chain that sees packets as they arrive on its devices,
// after tc's filters, or as they leave.
type DeviceChain struct {
	Table, Name string
	Egress      bool
	Priority    int32
	Devices     Devices
}

// DeviceChains lists such chains of all tables.
func (c *Conn) DeviceChains() ([]DeviceChain, error) {
	// A list that is read during a change may lack a chain.
	const tries = 20
	for range tries {
		before, beforeErr := c.Generation()
		found, err := c.deviceChains()
		after, afterErr := c.Generation()
		if err = errors.Join(beforeErr, err, afterErr); err != nil || before == after {
			return found, err
		}
	}
	return nil, errors.New("the ruleset changes too fast to be read")
}

func (c *Conn) deviceChains() (found []DeviceChain, err error) {
	for family, ingress := range map[nftables.TableFamily]uint32{nftables.TableFamilyNetdev: unix.NF_NETDEV_INGRESS, nftables.TableFamilyINet: inetIngress} {
		replies, err := c.ask(family, unix.NFT_MSG_GETCHAIN, netlink.Dump, nil)
		if err != nil {
			return nil, err
		}
		for _, body := range replies {
			hook := nlsock.Attribute(body, unix.NFTA_CHAIN_HOOK)
			arriving := number(hook, unix.NFTA_HOOK_HOOKNUM) == ingress
			if hook == nil || !arriving && family != nftables.TableFamilyNetdev {
				continue
			}
			chain := DeviceChain{
				Table: text(body, attrTable), Name: text(body, unix.NFTA_CHAIN_NAME), Egress: !arriving,
				Priority: int32(number(hook, unix.NFTA_HOOK_PRIORITY)),
				Devices:  parseDevices(nlsock.Attribute(hook, chainDevices)),
			}
			if only := text(hook, unix.NFTA_HOOK_DEV); len(chain.Devices) == 0 && only != "" {
				chain.Devices = Devices{only}
			}
			found = append(found, chain)
		}
	}
	return found, nil
}
