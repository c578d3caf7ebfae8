package router

import (
	"strings"
	"testing"
	"time"
)

func TestAuditNamesWhatGetsPast(t *testing.T) {
	const rate, full = 1_000_000, 1_000_000
	up, down := path{rate: rate, hooked: true}, path{rate: rate, download: true}
	for name, c := range map[string]struct {
		path   path
		second counts
		want   string
	}{
		"all agree":                 {up, counts{link: full, queued: full, judged: full, packets: 700}, ""},
		"idle but for ARP":          {up, counts{link: 5000}, ""},
		"offloaded":                 {up, counts{link: full, queued: full, judged: 9000, packets: 90}, "flow offload"},
		"past the qdisc":            {up, counts{link: full, queued: 900, judged: 900, packets: 9}, "does not pass the queue"},
		"counted twice":             {up, counts{link: full / 3, queued: full / 3, judged: full * 2 / 3, packets: 450}, "twice"},
		"a flood that is dropped":   {up, counts{link: full, queued: full, judged: 9 * full, packets: 6000, drops: 5000}, ""},
		"ACKs that are thinned":     {up, counts{link: full / 4, queued: full / 4, judged: full, packets: 15000}, ""},
		"taken before the IFB":      {down, counts{link: 5 * full}, "do not reach the shaper"},
		"policed ahead of the IFB":  {down, counts{link: 5 * full, queued: full, judged: full, packets: 700}, ""},
		"another class is busy":     {path{rate: rate, class: true}, counts{link: 9 * full, queued: full, judged: full, packets: 700}, ""},
		"its class is not foreseen": {path{rate: rate, class: true, hooked: true}, counts{link: full, queued: full}, "5.18"},
	} {
		var a audit
		now := time.Now()
		for i := range uint64(auditStrikes + 1) {
			if a.problem != "" {
				t.Errorf("%s: found after %d windows", name, i-1)
			}
			now = now.Add(time.Second)
			s := c.second
			a.observe(now, counts{i * s.link, i * s.queued, i * s.judged, i * s.packets, i * s.drops}, c.path)
		}
		if (a.problem == "") != (c.want == "") || !strings.Contains(a.problem, c.want) {
			t.Errorf("%s: got %q, want %q", name, a.problem, c.want)
		}
		found := a.problem
		if a.observe(now.Add(time.Second), a.last, c.path); a.problem != found {
			t.Errorf("%s: a pause ended the finding", name)
		}
		if a.observe(now.Add(2*auditMemory), a.last, c.path); a.problem != "" {
			t.Errorf("%s: the finding outlasts its traffic for good", name)
		}
	}
}
