package integration

import (
	"errors"
	"os/exec"
	"strings"
	"testing"
)

// What a kernel offers depends on its version, its build and who asks. These
// probes find out with nft and tc, so that no test takes acnsd's word for it.

// The commands that give a probe a network namespace, and its privileges there.
const (
	asRoot      = "unshare --net"
	inContainer = "unshare --user --map-root-user --net"
)

// probeKernel runs a script that has a loopback device to itself.
func probeKernel(t testing.TB, under, script string) (string, error) {
	t.Helper()
	args := append(strings.Fields(under), "sh", "-ec", "ip link set lo up || exit 1\n"+script)
	return newNamespace(t, "probe").Run(exec.CommandContext(t.Context(), args[0], args[1:]...))
}

// kernelTakes reports whether the kernel accepts a script's tc commands.
func kernelTakes(t testing.TB, under, script string) bool {
	t.Helper()
	const refused = 2 // tc exits with 1 if it does not understand its arguments
	out, err := probeKernel(t, under, script)
	if exit, ok := errors.AsType[*exec.ExitError](err); err != nil && (!ok || exit.ExitCode() != refused) {
		t.Fatalf("%v\n%s", err, out)
	}
	return err == nil
}

func kernelHasQdisc(t testing.TB, kind string) bool {
	t.Helper()
	return kernelTakes(t, asRoot, "tc qdisc add dev lo root "+kind)
}

// headerWrites are the ways, other than BPF, in which a kernel lets a packet's
// header be changed.
type headerWrites struct {
	nftECN      bool // nftables can set CE
	nftCommands bool // and change IP-CMT, IPv4's reserved bit
	pedit       bool // tc has the filter and the actions that do both
}

func kernelWrites(t testing.TB, under string) headerWrites {
	t.Helper()
	ecn := nftWrites(t, under, "ip ecn", "ce")
	return headerWrites{
		nftECN:      ecn,
		nftCommands: ecn && nftWrites(t, under, "ip frag-off", "0xc000"),
		pedit: kernelTakes(t, under, `tc qdisc add dev lo clsact
			tc filter add dev lo egress u32 match mark 1 1 \
				action pedit munge offset 6 u8 set 0 pipe action csum ip pipe action skbedit mark 0 pipe action drop`),
	}
}

// nftWrites reports whether a rule can set a field. A kernel may refuse the rule,
// or accept it and ignore the write, so a packet is sent through it.
func nftWrites(t testing.TB, under, field, value string) bool {
	t.Helper()
	out, err := probeKernel(t, under, `
		nft 'add table ip probe; add chain ip probe out { type filter hook output priority 0; }'
		nft add rule ip probe out tcp dport 9 counter comment sent
		nft add rule ip probe out `+field+` set `+value+` || true
		nft add rule ip probe out tcp dport 9 `+field+` `+value+` counter comment written
		curl -q --silent --noproxy '*' --max-time 5 http://127.0.0.1:9 || true
		nft list ruleset`)
	counted := func(comment string) bool {
		return strings.Contains(out, comment) && !strings.Contains(out, `packets 0 bytes 0 comment "`+comment)
	}
	if err != nil || !counted("sent") || strings.Contains(out, "syntax error") {
		t.Fatalf("the probe of %s ended with %v:\n%s", field, err, out)
	}
	return counted("written")
}
