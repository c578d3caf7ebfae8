package qdisc

import (
	"os"
	"regexp"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// ipsecKinds are the kinds of interface that belong to IPsec.
var ipsecKinds = map[string]bool{"xfrm": true, "vti": true, "vti6": true}

// xfrmSocket matches the kernel's own socket for IPsec in /proc/net/netlink.
var xfrmSocket = regexp.MustCompile(`(?m)^\S+ +6 +0 `)

// hasIPsec reports whether the namespace has IPsec policies for what arrives.
// If the kernel cannot be asked, it has none.
func hasIPsec() bool {
	// Asking would load the module, or try to, each time.
	if sockets, err := os.ReadFile("/proc/thread-self/net/netlink"); err != nil || !xfrmSocket.Match(sockets) {
		return false
	}
	conn, err := netlink.Dial(unix.NETLINK_XFRM, nil)
	if err != nil {
		return false
	}
	defer conn.Close()
	// XFRM_MSG_GETSPDINFO, and in its answer the counts of policies: in, out, forward.
	const getPolicyInfo, flagsLen, attrCounts = 0x25, 4, 1
	replies, err := conn.Execute(netlink.Message{Header: netlink.Header{Type: getPolicyInfo, Flags: netlink.Request}, Data: make([]byte, flagsLen)})
	if err != nil || len(replies) == 0 || len(replies[0].Data) < flagsLen {
		return false
	}
	counts := node{Options: replies[0].Data[flagsLen:]}.option(attrCounts, 12)
	return counts != nil && native.Uint32(counts)+native.Uint32(counts[8:]) > 0
}
