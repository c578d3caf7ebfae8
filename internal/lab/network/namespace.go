// Package network builds test networks out of anonymous network namespaces.
//
// Nothing here has a name in the file system. A namespace lives as long as a
// descriptor, socket or child process refers to it, and children die with this
// process, so the kernel removes the whole network however the process ends.
package network

import (
	"errors"
	"fmt"
	"os"
	"runtime"
	"strings"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"
)

// ErrNotRoot says that the process may not create networks.
var ErrNotRoot = errors.New("creating network namespaces needs root (CAP_SYS_ADMIN and CAP_NET_ADMIN): run this with sudo")

// Namespace is one host or router. Its methods are safe for concurrent use.
type Namespace struct {
	name   string
	handle netns.NsHandle
}

// NewNamespace returns an empty namespace whose loopback is up. The name only
// appears in messages.
func NewNamespace(name string) (*Namespace, error) {
	ns := &Namespace{name: name, handle: netns.None()}
	err := onThread(func() (err error) {
		ns.handle, err = netns.New()
		return err
	}, func() error { return nil })
	if errors.Is(err, unix.EPERM) {
		return nil, ErrNotRoot
	}
	if err != nil {
		return nil, fmt.Errorf("create network namespace %s: %w", name, err)
	}
	if err := ns.prepare(); err != nil {
		return nil, errors.Join(err, ns.Close())
	}
	return ns, nil
}

// prepare makes a namespace quiet and independent of the machine's settings.
func (ns *Namespace) prepare() error {
	for _, s := range [][2]string{
		{"net/ipv4/conf/all/rp_filter", "0"},
		{"net/ipv4/conf/default/rp_filter", "0"},
		{"net/ipv4/tcp_no_metrics_save", "1"},
		// Room for the window of 1 Gbit/s over 200 ms.
		{"net/ipv4/tcp_rmem", "4096 131072 134217728"},
		{"net/ipv4/tcp_wmem", "4096 16384 134217728"},
		{"net/ipv6/conf/default/accept_dad", "0"},
		{"net/ipv6/conf/default/router_solicitations", "0"},
		{"net/bridge/bridge-nf-call-iptables", "0"},
		{"net/bridge/bridge-nf-call-ip6tables", "0"},
	} {
		if err := ns.SetSysctl(s[0], s[1]); err != nil && !errors.Is(err, os.ErrNotExist) {
			return err
		}
	}
	return ns.SetUp("lo", true)
}

// onThread pins the goroutine to its thread, calls enter and then fn, and
// returns the thread to the namespace it came from.
func onThread(enter, fn func() error) (err error) {
	runtime.LockOSThread()
	home, err := netns.Get()
	if err != nil {
		runtime.UnlockOSThread()
		return err
	}
	defer func() { err = errors.Join(err, home.Close()) }()
	if err := enter(); err != nil {
		runtime.UnlockOSThread()
		return err
	}
	defer func() {
		// A thread that cannot go home stays locked and ends with its goroutine.
		if homeErr := netns.Set(home); homeErr != nil {
			err = errors.Join(err, homeErr)
			return
		}
		runtime.UnlockOSThread()
	}()
	return fn()
}

// Name returns the name given to NewNamespace.
func (ns *Namespace) Name() string { return ns.name }

// FD returns the namespace's descriptor, which is valid until Close.
func (ns *Namespace) FD() int { return int(ns.handle) }

// Do calls fn inside the namespace. Sockets that fn opens stay there, but
// goroutines that it starts run outside.
func (ns *Namespace) Do(fn func() error) error {
	err := onThread(func() error { return netns.Set(ns.handle) }, fn)
	if err != nil {
		return fmt.Errorf("%s: %w", ns.name, err)
	}
	return nil
}

// WithLink calls fn inside the namespace with the named interface.
func (ns *Namespace) WithLink(name string, fn func(netlink.Link) error) error {
	return ns.Do(func() error {
		link, err := netlink.LinkByName(name)
		if err == nil {
			err = fn(link)
		}
		if err != nil {
			return fmt.Errorf("%s: %w", name, err)
		}
		return nil
	})
}

// SetUp brings an interface up or down.
func (ns *Namespace) SetUp(name string, up bool) error {
	if up {
		return ns.WithLink(name, netlink.LinkSetUp)
	}
	return ns.WithLink(name, netlink.LinkSetDown)
}

// sysctlPath accepts only keys under net, since the others are the machine's.
func sysctlPath(key string) (string, error) {
	if !strings.Contains(key, "/") {
		key = strings.ReplaceAll(key, ".", "/")
	}
	if !strings.HasPrefix(key, "net/") || strings.Contains(key, "..") {
		return "", fmt.Errorf("sysctl %s does not belong to a network namespace", key)
	}
	return "/proc/sys/" + key, nil
}

// SetSysctl sets a key such as net.ipv4.tcp_ecn. Slashes may stand for dots.
func (ns *Namespace) SetSysctl(key, value string) error {
	path, err := sysctlPath(key)
	if err != nil {
		return err
	}
	return ns.Do(func() error { return os.WriteFile(path, []byte(value), 0o600) })
}

// Sysctl reads a key such as net.ipv4.tcp_ecn.
func (ns *Namespace) Sysctl(key string) (string, error) {
	path, err := sysctlPath(key)
	if err != nil {
		return "", err
	}
	var value []byte
	err = ns.Do(func() (err error) {
		value, err = os.ReadFile(path)
		return err
	})
	return strings.TrimSpace(string(value)), err
}

// Close lets go of the namespace. No other method may be running.
func (ns *Namespace) Close() error {
	if !ns.handle.IsOpen() {
		return nil
	}
	return ns.handle.Close()
}
