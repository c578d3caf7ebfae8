package check

import (
	"fmt"
	"strings"

	"acns/config"
	"acns/internal/cli/view"
	"acns/internal/status"
	"acns/marker"
)

// RouterFile says how acnsd understands its file, and what in it has no effect.
func RouterFile(cfg config.Router) []status.Finding {
	law, defaults := cfg.Law, marker.DefaultParams()
	text := fmt.Sprintf("%v law (v_p %.3g, v_a %.3g), %s dataplane, priority rules: %d", law.Law, law.PriorityFactor.Float(), law.AgeFactor.Float(), cfg.Dataplane, len(cfg.Rules))
	if cfg.WatchOnly {
		text += ", watching only"
	}
	findings := []status.Finding{ok("config", text)}
	targeted := law.Target != 0
	for _, b := range cfg.Bottlenecks {
		findings = append(findings, ok("config", b.Name()+": "+describe(b)))
		targeted = targeted || b.Target != 0
	}
	if law.Law == marker.Share && (law.FreezeFrom != defaults.FreezeFrom || law.FallbackFrom != defaults.FallbackFrom) {
		findings = append(findings, warning("config", "the share law does not read freeze_from and fallback_from", `set "target" instead, or "law: paper"`))
	}
	if law.Law == marker.Paper && targeted {
		findings = append(findings, warning("config", "the paper law's commands follow the buffer, not target", `set "buffer" instead, or "law: share"`))
	}
	return findings
}

func describe(b config.Bottleneck) string {
	parts := []string{"watch the qdisc that is there"}
	switch {
	case b.Auto:
		parts[0] = "follow the link's rate, up to " + view.Rate(uint64(b.Rate)*8)
	case b.Rate != 0:
		parts[0] = "shape to " + view.Rate(uint64(b.Rate)*8)
	case b.Class != 0:
		parts[0] = fmt.Sprintf("watch class %x:%x", b.Class>>16, b.Class&0xffff)
	}
	add := func(given bool, text string) {
		if given {
			parts = append(parts, text)
		}
	}
	add(b.Buffer != 0, "buffer "+view.Size(uint64(b.Buffer)))
	add(b.Overhead != 0 && !b.OverheadFromIP, fmt.Sprintf("overhead %d B", b.Overhead))
	add(b.OverheadFromIP, fmt.Sprintf("%d B around each IP packet", b.Overhead))
	add(b.MinFrame != 0, fmt.Sprintf("least frame %d B", b.MinFrame))
	add(b.Cells != marker.NoCells, strings.ToUpper(b.Cells.String())+" cells")
	add(b.Target != 0, "target "+b.Target.String())
	add(b.IgnoreDSCP, "DSCP ignored")
	add(b.ShareBy == config.BySource, "shared by source")
	add(b.ShareBy == config.ByDestination, "shared by destination")
	return strings.Join(parts, ", ")
}

// HostFile says how acns-agent understands its file.
func HostFile(cfg config.Host) []status.Finding {
	mode, where := "under ACNS", "every interface but loopback"
	if !cfg.ACNS {
		mode = "without ACNS"
	}
	if len(cfg.Interfaces) > 0 {
		where = strings.Join(cfg.Interfaces, ", ")
	}
	if len(cfg.Peers) > 0 {
		where += fmt.Sprintf(", with peers in %v", cfg.Peers)
	}
	return []status.Finding{ok("config", fmt.Sprintf("%s %s, on %s", cfg.Variant, mode, where))}
}
