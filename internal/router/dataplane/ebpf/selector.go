package ebpf

import (
	"fmt"

	"acns/internal/router/dataplane"
)

// compileSelector returns s as bpf/selector.h reads it.
func compileSelector(s *dataplane.Selector) (*bpfSelector, error) {
	if s == nil {
		return &bpfSelector{Otherwise: true}, nil
	}
	out := &bpfSelector{MatchCount: uint32(len(s.Matches)), Otherwise: s.Default}
	if len(s.Matches) > len(out.Matches) {
		return nil, fmt.Errorf("HTB has %d filters, and at most %d can be followed", len(s.Matches), len(out.Matches))
	}
	for i, m := range s.Matches {
		to := &out.Matches[i]
		if len(m.Words) > len(to.Words) {
			return nil, fmt.Errorf("an HTB filter has %d conditions, and at most %d can be followed", len(m.Words), len(to.Words))
		}
		to.Priority, to.Mark, to.MarkMask = m.Priority, m.Mark, m.MarkMask
		to.IpVersion, to.WordCount, to.Selected = m.IPVersion, uint8(len(m.Words)), m.Selected
		for j, w := range m.Words {
			to.Words[j].Offset, to.Words[j].Value, to.Words[j].Mask = uint32(w.Offset), w.Value, w.Mask
		}
	}
	return out, nil
}
