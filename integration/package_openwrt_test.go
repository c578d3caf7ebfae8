//go:build packaging

package integration

import (
	"bytes"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"testing"
)

// OpenWrt itself is not at hand, so testdata/openwrt stands in for its runner of
// init scripts and for its SDK.

// unpackIPK is a script that unpacks the package for MIPS into root/ and control/.
const unpackIPK = `
	mkdir root control
	tar -xOf "$CHECKOUT"/dist/acnsd_*_mips_24kc.ipk ./data.tar.gz | tar -xzC root
	tar -xOf "$CHECKOUT"/dist/acnsd_*_mips_24kc.ipk ./control.tar.gz | tar -xzC control
`

func wantInOutput(t *testing.T, out string, patterns ...string) {
	t.Helper()
	for _, pattern := range patterns {
		if !regexp.MustCompile("(?m)^" + pattern).MatchString(out) {
			t.Errorf("no line %q in:\n%s", pattern, out)
		}
	}
}

// The service runs the package's own binary, under qemu-user.
func TestInstalledOpenWrtServiceStartsOnceItIsSetUp(t *testing.T) {
	out := inPrivateMounts(t, t.TempDir(), unpackIPK+`
		grep -x /etc/acns/router.yaml control/conffiles
		grep -x /etc/acns/ root/lib/upgrade/keep.d/acnsd
		zcat root/usr/share/acnsd/copyright.gz | grep -e '^MIT License' -e '^==== github.com/cilium/ebpf'

		mkdir layers
		mount -t tmpfs tmpfs layers
		for dir in /etc /usr/sbin; do
			mkdir -p "layers/upper$dir" "layers/work$dir"
			mount -t overlay -o "lowerdir=$dir,upperdir=layers/upper$dir,workdir=layers/work$dir" overlay $dir
		done
		cp -R root/etc "$CHECKOUT/integration/testdata/openwrt/rc.common" layers
		cp -R layers/etc/* layers/rc.common /etc
		printf '#!/bin/sh\nexec qemu-mips "%s" "$@"\n' "$PWD/root/usr/sbin/acnsd" >/usr/sbin/acnsd
		chmod +x /usr/sbin/acnsd

		/etc/init.d/acnsd start && exit 1
		cp "$CHECKOUT/packaging/examples/router.yaml" /etc/acns
		/etc/init.d/acnsd reload
		echo 'target: 5' >>/etc/acns/router.yaml
		/etc/init.d/acnsd reload && exit 1
		acnsd --version
	`, "PATH=/usr/sbin:/usr/bin:/sbin:/bin")
	wantInOutput(t, out, "MIT License", "==== github.com/cilium/ebpf", "acnsd is not set up", "ok +config +wan: shape to",
		"procd: command /usr/sbin/acnsd --config /etc/acns/router.yaml", "procd: respawn", "procd: reload_signal HUP", "FAULT .* target:", `acnsd \d`)
	if n := strings.Count(out, "\nprocd: command"); n != 1 {
		t.Errorf("procd was told to run acnsd %d times, but only one file was good", n)
	}
}

func TestInstalledFeedBuildsTheSamePackage(t *testing.T) {
	out := inPrivateMounts(t, t.TempDir(), unpackIPK+`
		ln -s "$CHECKOUT/packaging/openwrt/acnsd" feed
		make -sC feed package ARCH=mips TOPDIR="$CHECKOUT/integration/testdata/openwrt" PKG_BUILD_DIR="$PWD/build" ROOT="$PWD/sdk"
		diff -r --exclude acnsd root sdk
		cmp root/etc/init.d/acnsd sdk/etc/init.d/acnsd
		qemu-mips sdk/usr/sbin/acnsd --version
		cat control/control
	`)
	wantInOutput(t, out, `version \d+(\.\d+)*(_[a-z]+\d*)*$`, `acnsd \d`)
	depends := regexp.MustCompile(`(?m)^Depends: (kmod.*)`).FindStringSubmatch(out)
	if depends == nil {
		t.Fatalf("the package needs no kernel module:\n%s", out)
	}
	wantInOutput(t, out, regexp.QuoteMeta("needs +"+strings.ReplaceAll(depends[1], ", ", " +"))+"$")
}

func TestInstalledRouterFitsASmallFlash(t *testing.T) {
	const most, mostPacked = 14_000_000, 3_300_000
	for _, arch := range []string{"mips", "mipsle"} {
		binary, err := os.ReadFile("../dist/linux-" + arch + "/acnsd")
		must(t, err)
		xz := exec.CommandContext(t.Context(), "xz")
		xz.Stdin = bytes.NewReader(binary)
		packed, err := xz.Output()
		must(t, err)
		if len(binary) > most || len(packed) > mostPacked {
			t.Errorf("acnsd for %s has %d bytes, and %d under xz; -ldflags=-dumpdep shows why the linker keeps each symbol", arch, len(binary), len(packed))
		}
	}
}
