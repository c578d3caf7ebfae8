package endhost

import (
	"errors"
	"fmt"
	"math"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/btf"
	"golang.org/x/sys/unix"

	"acns/config"
)

// ccKnown reports whether a socket can choose the algorithm.
func ccKnown(t *testing.T, name string) bool {
	t.Helper()
	fd, err := unix.Socket(unix.AF_INET, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
	ccMust(t, err)
	defer func() { ccMust(t, unix.Close(fd)) }()
	return unix.SetsockoptString(fd, unix.IPPROTO_TCP, unix.TCP_CONGESTION, name) == nil
}

func TestControlsRegisterAllOrNone(t *testing.T) {
	name := func(v config.Variant) string { return fmt.Sprintf("t%d%s", os.Getpid(), v) }
	known := func(v config.Variant) bool { return ccKnown(t, name(v)) }
	cfg := config.DefaultHost()

	ccMust(t, probeControls(cfg, nil))
	_, err := loadControls(cfg, nil, func(v config.Variant) string {
		return strings.Replace(name(v), string(config.DStar), string(config.Cubic), 1)
	})
	if !errors.Is(err, unix.EEXIST) {
		t.Errorf("a name used twice gave %v", err)
	}
	if _, err := loadControls(cfg, nil, func(config.Variant) string { return "sixteen_letters_" }); err == nil {
		t.Error("a name of 16 characters was accepted")
	}
	if slices.ContainsFunc(variants[:], known) {
		t.Error("a failed load left a variant registered")
	}

	c, err := loadControls(cfg, nil, name)
	ccMust(t, err)
	cfg.CDG.Beta = 0.5
	ccMust(t, c.configure(cfg))
	for _, r := range c.registered {
		var params cubicSettings
		ccMust(t, r.objects.Variables["params"].Get(&params))
		if !ccKnown(t, r.name) || params.Cdg.Beta != ratioOne/2 {
			t.Errorf("%s is not registered, or has the parameters %+v", r.name, params)
		}
	}
	ccMust(t, c.Close())
	if slices.ContainsFunc(variants[:], known) {
		t.Error("Close left a variant registered")
	}
}

func TestControlParamsAreChecked(t *testing.T) {
	for want, spoil := range map[string]func(*config.Host){
		"trend history": func(c *config.Host) { c.Trend.History = 17 },
		"trend sigma":   func(c *config.Host) { c.Trend.Sigma = math.NaN() },
		"CDG window":    func(c *config.Host) { c.CDG.Window = 0 },
		"CDG beta":      func(c *config.Host) { c.CDG.Beta = 1.5 },
		"reference RTT": func(c *config.Host) { c.HTCP.ReferenceRTT = 0 },
		"D* refresh":    func(c *config.Host) { c.DStar.Refresh = 2 * time.Hour },
	} {
		cfg := config.DefaultHost()
		spoil(&cfg)
		if _, err := controlParams(cfg); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("a bad %s gave %v", want, err)
		}
	}
}

func TestCongControlArguments(t *testing.T) {
	for arguments, known := range map[int]bool{2: true, 3: false, 4: true} {
		word := &btf.Int{Name: "long", Size: 8}
		callback := &btf.FuncProto{Return: &btf.Void{}, Params: slices.Repeat([]btf.FuncParam{{Type: word}}, arguments)}
		builder, err := btf.NewBuilder([]btf.Type{&btf.Struct{
			Name: "tcp_congestion_ops", Size: 8,
			Members: []btf.Member{{Name: "cong_control", Type: &btf.Pointer{Target: callback}}},
		}}, nil)
		ccMust(t, err)
		kernel, err := builder.Spec()
		ccMust(t, err)
		got, err := congControlArguments(kernel)
		if known && got != arguments || !known && !errors.Is(err, ebpf.ErrNotSupported) {
			t.Errorf("a callback of %d arguments gave %d, %v", arguments, got, err)
		}
	}
}
