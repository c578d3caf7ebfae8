package qdisc

import (
	"errors"
	"fmt"

	"acns/internal/sys/ethtool"
)

// While an interface has hw-tc-offload, the kernel offers its driver each TBF that is made,
// changed or removed there, and no request can forbid that. Drivers turn it into a limit on
// the whole port, behind the lanes and with a queue that acnsd cannot see. MediaTek's switch
// driver does so for a TBF anywhere in the tree, and keeps 16 bits of the rate, which
// makes about 557 Mbit/s of the splitter's. Nor does the kernel say that it has happened.
//
// No other qdisc that all kernels have splits aggregates. So the feature is off for as long
// as acnsd shapes the interface. It is switched off only while the interface has its default
// qdisc, since a driver must hear of the end of each qdisc that it has heard of.

// OffloadFeature is the feature's name.
const OffloadFeature = "hw-tc-offload"

// featureSwitch is one of the features that interfaces have.
type featureSwitch interface {
	get(Link) ethtool.State
	set(link Link, on bool) error
}

// kernelFeature is the featureSwitch of a name, in the network namespace of a Conn.
type kernelFeature struct {
	conn  *Conn
	name  string
	found ethtool.Feature // zero until the first use
}

func (k *kernelFeature) with(link Link, do func(fd int) error) error {
	raw, err := k.conn.nl.SyscallConn()
	if err != nil {
		return err
	}
	closed := raw.Control(func(fd uintptr) {
		if k.found == (ethtool.Feature{}) {
			k.found, err = ethtool.Find(int(fd), link.Name, k.name)
		}
		if err == nil {
			err = do(int(fd))
		}
	})
	return errors.Join(closed, err)
}

// get takes the feature for off if the interface does not answer, as one that has just gone.
func (k *kernelFeature) get(link Link) (state ethtool.State) {
	_ = k.with(link, func(fd int) (err error) {
		state, err = k.found.Get(fd, link.Name)
		return err
	})
	return state
}

func (k *kernelFeature) set(link Link, on bool) error {
	return k.with(link, func(fd int) error { return k.found.Set(fd, link.Name, on) })
}

// Offload returns how OffloadFeature stands on link. It changes nothing.
func (c *Conn) Offload(link Link) ethtool.State {
	return (&kernelFeature{conn: c, name: OffloadFeature}).get(link)
}

// suspendOffload switches link's offload off, if it is on. That takes away the root
// qdisc, be it the user's, an earlier acnsd's or this Shaper's.
func (s *Shaper) suspendOffload(link Link) error {
	if link.isIFB || s.keepsOffload[link.Index] {
		return nil
	}
	state := s.offload.get(link)
	if !state.On {
		return nil
	}
	refusal := ethtool.ErrRefused
	if !state.Fixed {
		if err := s.vacate(link); err != nil {
			return err
		}
		refusal = s.offload.set(link, false)
	}
	switch {
	case refusal == nil:
		s.log.Info("switched "+OffloadFeature+" off, so that the driver leaves the shaper alone; it is put back on exit", "interface", link.Name)
	case errors.Is(refusal, ethtool.ErrRefused):
		// Most drivers take no TBF, so this is no reason to leave the link unshaped.
		s.keepsOffload[link.Index] = true
		s.log.Warn("cannot switch "+OffloadFeature+" off, so the driver may limit the port to a rate of its own", "interface", link.Name, "reason", refusal)
	default:
		return fmt.Errorf("switch off %s of %s: %w", OffloadFeature, link.Name, refusal)
	}
	return nil
}

// vacate gives link its default qdisc, after recording the user's and that offload was on.
func (s *Shaper) vacate(link Link) error {
	if err := s.displace(link); err != nil {
		return err
	}
	if err := s.beginSwitch(link); err != nil {
		return err
	}
	s.vacated[link.Index] = true
	root, err := s.conn.root(link.Index)
	if err == nil && root.Handle != 0 {
		err = s.conn.remove(root)
	}
	if err != nil {
		return fmt.Errorf("remove the qdisc of %s: %w", link.Name, err)
	}
	return nil
}

// beginSwitch makes link's record count, also for a later run, while link has neither the
// user's qdisc nor the shaper.
func (s *Shaper) beginSwitch(link Link) error {
	if err := s.store.amend(link.Index, func(r *record) { r.Offload, r.Name, r.Switching = true, link.Name, true }); err != nil {
		return fmt.Errorf("record the %s of %s before switching it: %w", OffloadFeature, link.Name, err)
	}
	return nil
}

// endSwitch undoes beginSwitch, once link has its shaper.
func (s *Shaper) endSwitch(link Link) error {
	if r, _ := s.store.load(link.Index); !r.Switching { // one that is unreadable says nothing
		return nil
	}
	if err := s.store.amend(link.Index, func(r *record) { r.Switching = false }); err != nil {
		return fmt.Errorf("record the %s of %s: %w", OffloadFeature, link.Name, err)
	}
	return nil
}

// isOwed reports whether link's record counts, although link may carry no shaper. An earlier
// run's does not once the user has cleaned up, or if the index has passed to another interface.
func (s *Shaper) isOwed(link Link) bool {
	if s.vacated[link.Index] {
		return true
	}
	r, _ := s.store.load(link.Index) // one that is unreadable says nothing
	return r.Offload && r.Name == link.Name && (r.Switching || s.lacksOffload(link))
}

// lacksOffload reports whether link's offload is off, and could be on.
func (s *Shaper) lacksOffload(link Link) bool {
	state := s.offload.get(link)
	return !state.On && !state.Fixed
}

// resumeOffload undoes suspendOffload's switch. The shaper must have gone.
func (s *Shaper) resumeOffload(link Link) {
	if s.offload.get(link).On {
		return
	}
	if err := s.offload.set(link, true); err != nil {
		s.log.Error("cannot switch "+OffloadFeature+" back on; acnsd tries again when it next runs", "interface", link.Name, "error", err)
	}
}
