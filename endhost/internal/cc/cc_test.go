package cc

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"acns/config"
)

// ccKnown reports whether a socket can choose the algorithm.
func ccKnown(t *testing.T, name string) bool {
	t.Helper()
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	must(t, err)
	defer func() { must(t, unix.Close(fd)) }()
	return unix.SetsockoptString(fd, unix.IPPROTO_TCP, unix.TCP_CONGESTION, name) == nil
}

func TestControlsRegisterAllOrNone(t *testing.T) {
	name := func(v config.Variant) string { return fmt.Sprintf("t%d%s", os.Getpid(), v) }
	known := func(v config.Variant) bool { return ccKnown(t, name(v)) }
	cfg := config.DefaultHost()

	must(t, Probe(cfg, nil))
	_, err := Load(cfg, nil, func(v config.Variant) string {
		return strings.Replace(name(v), string(config.DStar), string(config.Cubic), 1)
	})
	if !errors.Is(err, unix.EEXIST) {
		t.Errorf("a name used twice gave %v", err)
	}
	if _, err := Load(cfg, nil, func(config.Variant) string { return "sixteen_letters_" }); err == nil {
		t.Error("a name of 16 characters was accepted")
	}
	if slices.ContainsFunc(Variants[:], known) {
		t.Error("a failed load left a variant registered")
	}

	c, err := Load(cfg, nil, name)
	must(t, err)
	cfg.CDG.Beta = 0.5
	must(t, c.Configure(cfg))
	for _, r := range c.registered {
		var params cubicParameters
		must(t, r.objects.Variables["params"].Get(&params))
		if !ccKnown(t, r.name) || params.Cdg.Beta != RatioOne/2 {
			t.Errorf("%s is not registered, or has the parameters %+v", r.name, params)
		}
	}
	must(t, c.Close())
	if slices.ContainsFunc(Variants[:], known) {
		t.Error("Close left a variant registered")
	}
}
