package qdisc

import (
	"errors"
	"fmt"
	"log/slog"
	"maps"
	"slices"

	"golang.org/x/sys/unix"
)

// Shaper installs acnsd's qdiscs and IFB devices, keeps them as they should
// be, and takes them away again. What it must put back lives in the kernel
// and in files, so that one Shaper can clean up after another that crashed.
// It serves one goroutine at a time.
type Shaper struct {
	conn                      *Conn
	store                     store
	log                       *slog.Logger
	installed                 map[int]installed // by interface index
	classified                map[int]bool      // by the same; see Classified
	lacksHTB, lacksClassifier bool
	classifierFailed          bool // at the latest try, which has been logged
	// feeding holds the interfaces whose arrivals have been redirected.
	feeding map[int]bool
	// ownsHook outlives the alias of an IFB device that someone deletes.
	ownsHook map[int]bool

	offload      featureSwitch
	keepsOffload map[int]bool // its driver has refused to switch it off
	vacated      map[int]bool // this Shaper has taken its root away, in order to switch
}

// NewShaper returns a Shaper that works through conn, and keeps the qdiscs
// that it displaces in the directory dir.
func NewShaper(conn *Conn, dir string, log *slog.Logger) (*Shaper, error) {
	st, err := newStore(dir)
	if err != nil {
		return nil, err
	}
	return &Shaper{
		conn: conn, store: st, log: log, installed: map[int]installed{}, feeding: map[int]bool{}, ownsHook: map[int]bool{}, classified: map[int]bool{},
		offload: &kernelFeature{conn: conn, name: OffloadFeature}, keepsOffload: map[int]bool{}, vacated: map[int]bool{},
	}, nil
}

// displace records the qdiscs that the user gave link, if any.
func (s *Shaper) displace(link Link) error {
	tree, err := s.conn.snapshot(link)
	if err != nil || len(tree) == 0 {
		return err
	}
	if err := s.store.amend(link.Index, func(r *record) { r.Nodes = tree }); err != nil {
		return fmt.Errorf("save the qdisc of %s before replacing it: %w", link.Name, err)
	}
	s.log.Warn("replacing the interface's qdisc with a shaper; it is put back on exit",
		"interface", link.Name, "qdisc", tree[0].Kind+" "+FormatHandle(tree[0].Handle))
	return nil
}

// Keep removes every shaper and IFB device of acnsd's, this run's or an
// earlier one's, except those that serve the named interfaces' egress and
// ingress. Displaced qdiscs are put back, and so is hw-tc-offload. If a driver
// refuses that, the record stays for the next call, without the qdiscs.
func (s *Shaper) Keep(egress, ingress []string) error {
	all, err := links()
	if err != nil {
		return err
	}
	clear(s.feeding)
	var kept []int
	for i, name := range slices.Concat(egress, ingress) {
		link, err := LinkByName(name)
		if err == nil && i >= len(egress) {
			link, _ = LinkByName(ifbName(link.Name))
		}
		kept = append(kept, link.Index) // one that is absent has index zero, which no link has
	}
	var errs []error
	var shaped, unresumed []int
	for _, link := range all {
		switch root, err := s.conn.root(link.Index); {
		case errors.Is(err, unix.ENODEV):
		case err != nil:
			errs, shaped = append(errs, err), append(shaped, link.Index)
		case slices.Contains(kept, link.Index):
			if _, known := s.installed[link.Index]; known || root.isShaper() || s.isOwed(link) {
				shaped = append(shaped, link.Index)
			}
		case link.isOurIFB():
			errs = append(errs, s.removeIFB(link, all))
		case root.isShaper() || s.isOwed(link):
			if err := s.release(link, root); err != nil {
				errs, shaped = append(errs, err), append(shaped, link.Index)
			} else if r, _ := s.store.load(link.Index); r.Offload && s.lacksOffload(link) {
				unresumed = append(unresumed, link.Index)
				errs = append(errs, s.store.amend(link.Index, func(r *record) { r.Nodes, r.Name, r.Switching = nil, link.Name, false }))
			}
		}
	}
	for index := range s.installed {
		if !slices.Contains(shaped, index) {
			delete(s.installed, index)
			delete(s.classified, index)
			delete(s.keepsOffload, index)
		}
	}
	maps.DeleteFunc(s.vacated, func(index int, _ bool) bool { return !slices.Contains(shaped, index) })
	return errors.Join(append(errs, s.store.keep(slices.Concat(shaped, unresumed)))...)
}

// release gives link back what it had before the shaper. That is its root, unless
// something has removed it, or it was never made.
func (s *Shaper) release(link Link, root node) error {
	r, err := s.store.load(link.Index)
	if err != nil {
		// Nothing will ever make the record readable. The default qdisc is
		// better than a shaper that nobody governs.
		s.log.Error("the interface gets its default qdisc, since the record of its own is unreadable", "interface", link.Name, "error", err)
	}
	if r.Offload {
		_ = s.beginSwitch(link) // only a crash would need it, so a full disk need not keep the shaper
	}
	if root.isShaper() && (r.Offload || len(r.Nodes) == 0) {
		if err := s.conn.remove(root); err != nil {
			return fmt.Errorf("remove the shaper of %s: %w", link.Name, err)
		}
	}
	if r.Offload {
		s.vacated[link.Index] = true // until its qdisc is back
		s.resumeOffload(link)
	}
	if root.Handle != 0 && !root.isShaper() {
		return nil // the user has chosen another since
	}
	if err := s.conn.restore(link, r.Nodes); err != nil {
		return fmt.Errorf("put back the qdisc of %s: %w", link.Name, err)
	}
	return nil
}
