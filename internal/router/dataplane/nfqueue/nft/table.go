package nft

import (
	"bytes"
	"errors"
	"fmt"
	"slices"

	"github.com/google/nftables"
	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

// Table keeps acnsd's nftables table as a Spec describes it. The zero Table is
// ready for use, by one goroutine at a time.
type Table struct {
	nft *nftables.Conn
	raw *netlink.Conn // nft's own socket, for what the library cannot ask

	spec      Spec
	chains    []chain // as installed; nil if nothing is
	dialect   int     // the first of the dialects that the kernel has not refused
	installed state
	wasAsked  bool
}

// Ensure makes the kernel's table match spec, and reports whether something
// else had changed it. While nothing changes it is cheap and starts no
// transaction, so call it a few times a second.
func (t *Table) Ensure(spec Spec) (repaired bool, err error) {
	err = t.with(func() error {
		intact, err := t.intact()
		if err != nil {
			return err
		}
		if intact && spec.Marks == t.spec.Marks && slices.Equal(spec.Taps, t.spec.Taps) {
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
	err := t.with(func() error {
		for _, tap := range t.spec.Taps {
			t.nft.FlushChain(&nftables.Chain{Table: table, Name: tap.queueChain()})
		}
		return t.nft.Flush()
	})
	if errors.Is(err, unix.ENOENT) {
		return nil
	}
	return err
}

// Remove deletes the table, whichever run of acnsd made it. The kernel drops
// the packets that are in a queue at that moment.
func (t *Table) Remove() error {
	t.chains = nil
	err := t.with(func() error {
		if tables, err := t.dump(unix.NFT_MSG_GETTABLE); err != nil || len(tables) == 0 {
			return err
		}
		t.nft.AddTable(table) // so that losing a race to delete it is no error
		t.nft.DelTable(table)
		return t.nft.Flush()
	})
	if err != nil {
		return fmt.Errorf("remove the nftables table %q: %w", TableName, err)
	}
	return nil
}

// Close releases the socket and leaves the table as it is.
func (t *Table) Close() error {
	if t.nft == nil {
		return nil
	}
	err := t.nft.CloseLasting()
	t.nft, t.raw = nil, nil
	return err
}

// with runs f with an open socket. A failure may leave replies unread, so the
// socket is not used again after one.
func (t *Table) with(f func() error) error {
	if t.nft == nil {
		nft, err := nftables.New(nftables.AsLasting(), nftables.WithSockOptions(func(c *netlink.Conn) error {
			t.raw = c
			// Every message of a transaction is acknowledged at once.
			const room = 1 << 20
			return errors.Join(c.SetReadBuffer(room), c.SetWriteBuffer(room))
		}))
		if err != nil {
			return err
		}
		t.nft = nft
	}
	if err := f(); err != nil {
		return errors.Join(err, t.Close())
	}
	return nil
}

// intact reports whether the table is as install left it.
func (t *Table) intact() (bool, error) {
	if t.chains == nil || t.installed.rules != countRules(t.chains) {
		return false, nil
	}
	generation, err := t.generation()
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
	var err error
	for i := t.dialect; i < len(dialects); i++ {
		if err = t.write(layout(spec, dialects[i]), intact); err == nil {
			t.dialect = i
		}
		if !errors.Is(err, unix.ENOENT) {
			break
		}
	}
	if errors.Is(err, unix.ENOENT) || errors.Is(err, unix.EOPNOTSUPP) {
		return fmt.Errorf("the kernel needs CONFIG_NF_TABLES_INET, and CONFIG_NFT_QUEUE or both CONFIG_NFT_COMPAT and CONFIG_NETFILTER_XT_TARGET_NFQUEUE, and for a bridge with br_netfilter CONFIG_NFT_FIB_INET: %w", errors.ErrUnsupported)
	} else if err != nil {
		return err
	}
	t.spec = spec
	t.installed, err = t.state()
	return err
}

func (t *Table) write(chains []chain, intact bool) error {
	t.nft.AddTable(table)
	// Removing a base chain makes the kernel drop all queued packets, so keep
	// the chains if they will do.
	if intact && slices.EqualFunc(chains, t.chains, func(a, b chain) bool { return a.Name == b.Name }) {
		t.nft.FlushTable(table)
	} else {
		t.nft.DelTable(table)
		t.nft.AddTable(table)
	}
	for _, set := range sets() {
		if err := t.nft.AddSet(set, nil); err != nil {
			return err
		}
	}
	for _, c := range chains {
		t.nft.AddChain(c.Chain)
		for _, r := range c.rules {
			t.nft.AddRule(&nftables.Rule{Table: table, Chain: c.Chain, Exprs: r})
		}
	}
	if err := t.nft.Flush(); err != nil {
		return err
	}
	t.chains = chains
	return nil
}

// revive resets the watchdog if it has been waiting for a verdict since the
// last call. That happens when the kernel has dropped the packets that were
// queued on credit.
func (t *Table) revive() error {
	asked := sets()[1]
	elements, err := t.nft.GetSetElements(asked)
	if err != nil {
		return err
	}
	stuck := t.wasAsked && len(elements) > 0
	t.wasAsked = len(elements) > 0 && !stuck
	if stuck {
		t.nft.FlushSet(asked)
	}
	return t.nft.Flush()
}

func countRules(chains []chain) (n int) {
	for _, c := range chains {
		n += len(c.rules)
	}
	return n
}
