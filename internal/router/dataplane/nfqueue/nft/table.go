package nft

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"reflect"
	"slices"

	"github.com/google/nftables"
	"golang.org/x/sys/unix"

	"acns/internal/router/ruleset"
)

// Table keeps one of acnsd's nftables tables as a Spec describes it. The zero Table is
// ready for use, by one goroutine at a time.
type Table struct {
	conn ruleset.Conn

	spec      Spec
	chains    []chain // as installed; nil if nothing is
	dialect   int     // the first of the dialects that the kernel has not refused
	installed state
	wasAsked  bool
}

// Ensure makes the kernel's table match spec, and reports whether something
// else had changed it. While nothing changes it is cheap and starts no
// transaction.
func (t *Table) Ensure(spec Spec) (repaired bool, err error) {
	if spec.Ports && len(spec.Taps) == 0 && t.chains == nil {
		return false, nil // few routers need this table, and a kernel may lack its family
	}
	err = t.conn.With(func() error {
		intact, err := t.intact()
		if err != nil {
			return err
		}
		if intact && reflect.DeepEqual(spec, t.spec) {
			return t.revive()
		}
		repaired = t.chains != nil && !intact
		return t.install(spec, intact)
	})
	if err != nil {
		return false, fmt.Errorf("install the nftables table %q: %w", TableName, err)
	}
	return repaired, nil
}

// StopQueueing lets new packets pass, while those in a queue can still return
// and have their marks applied.
func (t *Table) StopQueueing() error {
	if t.chains == nil {
		return nil
	}
	err := t.conn.With(func() error {
		for _, tap := range t.spec.Taps {
			t.conn.FlushChain(&nftables.Chain{Table: t.spec.table(), Name: tap.queueChain()})
		}
		return t.conn.Flush()
	})
	if errors.Is(err, unix.ENOENT) {
		return nil
	}
	return err
}

// Remove deletes both tables, whichever run of acnsd made them.
func Remove() error {
	if ruleset.Probe() != nil {
		return nil //nolint:nilerr // a kernel without nftables has no table
	}
	err := ruleset.Once(func(c *ruleset.Conn) error {
		return errors.Join(c.Remove(Spec{}.table()), c.Remove(Spec{Ports: true}.table()), c.RemoveTrials())
	})
	if err != nil {
		return fmt.Errorf("remove the nftables table %q: %w", TableName, err)
	}
	return nil
}

// Installed reports whether some run of acnsd has its table in the kernel.
func Installed() (found bool) {
	_ = ruleset.Once(func(c *ruleset.Conn) error { // a kernel that cannot be asked has none
		tables, err := c.Dump(Spec{}.table(), unix.NFT_MSG_GETTABLE)
		found = len(tables) > 0
		return err
	})
	return found
}

// Try reports whether the kernel would take the rules of spec. It makes them
// for a moment, in a table of their own and for an interface that cannot exist.
func Try(spec Spec) error {
	spec.Taps = slices.Clone(spec.Taps)
	for i := range spec.Taps {
		spec.Taps[i].Interface = "no/such"
	}
	var t Table
	defer t.Close()
	return t.inSomeDialect(func(d dialect) error {
		table := spec.table()
		table.Name = fmt.Sprint(ruleset.TrialPrefix, "pid", os.Getpid())
		if err := t.write(table, spec, d, false); err != nil {
			return err
		}
		return t.conn.Remove(table)
	})
}

// Close releases the socket and leaves the table as it is.
func (t *Table) Close() error { return t.conn.Close() }

// intact reports whether the table is as install left it.
func (t *Table) intact() (bool, error) {
	if t.chains == nil || t.installed.rules != countRules(t.chains) {
		return false, nil
	}
	generation, err := t.conn.Generation()
	if err != nil || generation == t.installed.generation {
		return true, err
	}
	now, err := t.state()
	if err != nil || !bytes.Equal(now.description, t.installed.description) {
		return false, err
	}
	t.installed = now
	return true, nil
}

// install writes the table in one transaction.
func (t *Table) install(spec Spec, intact bool) error {
	if err := t.inSomeDialect(func(d dialect) error { return t.write(spec.table(), spec, d, intact) }); err != nil {
		return err
	}
	t.spec = spec
	return t.conn.With(func() (err error) {
		t.installed, err = t.state()
		return err
	})
}

// inSomeDialect calls write until the kernel knows all that it is given.
func (t *Table) inSomeDialect(write func(dialect) error) error {
	for i := t.dialect; i < len(dialects); i++ {
		err := t.conn.With(func() error { return write(dialects[i]) })
		if err == nil {
			t.dialect = i
		}
		if !errors.Is(err, unix.ENOENT) && !errors.Is(err, unix.EOPNOTSUPP) {
			return err
		}
	}
	return fmt.Errorf("the kernel needs CONFIG_NF_TABLES_INET, and CONFIG_NFT_QUEUE or both CONFIG_NFT_COMPAT and CONFIG_NETFILTER_XT_TARGET_NFQUEUE, "+
		"and for a bridge with br_netfilter CONFIG_NFT_FIB_INET: %w", errors.ErrUnsupported)
}

func (t *Table) write(table *nftables.Table, spec Spec, d dialect, intact bool) error {
	chains := layout(spec, d)
	t.conn.AddTable(table)
	// Removing a base chain makes the kernel drop all queued packets, so keep
	// the chains if they will do.
	if intact && slices.EqualFunc(chains, t.chains, func(a, b chain) bool { return a.Name == b.Name }) {
		t.conn.FlushTable(table)
	} else {
		t.conn.DelTable(table)
		t.conn.AddTable(table)
	}
	all := sets(table)
	for _, tap := range spec.Taps {
		if spec.Waivers {
			all = append(all, tap.waiverSets(table)...)
			t.conn.AddObj(&nftables.CounterObj{Table: table, Name: waiverCounter(tap.FirstQueue)})
		}
	}
	for i, set := range all {
		set.ID = uint32(i + 1)
		if err := t.conn.AddSet(set, nil); err != nil {
			return err
		}
	}
	for _, c := range chains {
		c.Table = table
		t.conn.AddChain(c.Chain)
		for _, r := range c.rules {
			t.conn.AddRule(&nftables.Rule{Table: table, Chain: c.Chain, Exprs: r})
		}
	}
	if err := t.conn.Flush(); err != nil {
		return err
	}
	t.chains = chains
	return nil
}

// revive resets the watchdog if it has been waiting for a verdict since the
// last call. That happens when the kernel has dropped the packets that were
// queued on credit.
func (t *Table) revive() error {
	asked := sets(t.spec.table())[1]
	elements, err := t.conn.GetSetElements(asked)
	if err != nil {
		return err
	}
	stuck := t.wasAsked && len(elements) > 0
	t.wasAsked = len(elements) > 0 && !stuck
	if stuck {
		t.conn.FlushSet(asked)
	}
	return t.conn.Flush()
}

func countRules(chains []chain) (n int) {
	for _, c := range chains {
		n += len(c.rules)
	}
	return n
}
