package ebpf

import "acns/internal/router/dataplane"

// compileSelector returns s as bpf/selector.h reads it.
func compileSelector(s *dataplane.Selector) *bpfSelector {
	if s == nil {
		return &bpfSelector{Otherwise: true}
	}
	out := &bpfSelector{MatchCount: uint32(len(s.Matches)), Otherwise: s.Default}
	for i, m := range s.Matches {
		to := &out.Matches[i]
		to.Priority, to.Mark, to.MarkMask = m.Priority, m.Mark, m.MarkMask
		to.IpVersion, to.WordCount, to.Selected = m.IPVersion, uint8(len(m.Words)), m.Selected
		for j, w := range m.Words {
			to.Words[j].Offset, to.Words[j].Value, to.Words[j].Mask = uint32(w.Offset), w.Value, w.Mask
		}
	}
	return out
}
