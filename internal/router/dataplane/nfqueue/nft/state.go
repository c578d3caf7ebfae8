package nft

import (
	"bytes"

	"golang.org/x/sys/unix"
)

// state is the kernel's own account of the table.
type state struct {
	generation  uint32 // of the whole ruleset, taken before the rest
	description []byte
	rules       int
}

func (t *Table) state() (state, error) {
	generation, err := t.conn.Generation()
	if err != nil {
		return state{}, err
	}
	s := state{generation: generation}
	for _, typ := range []uint16{unix.NFT_MSG_GETTABLE, unix.NFT_MSG_GETCHAIN, unix.NFT_MSG_GETRULE} {
		objects, err := t.conn.Dump(t.spec.table(), typ)
		if err != nil {
			return state{}, err
		}
		s.description = append(s.description, bytes.Join(objects, nil)...)
		s.rules = len(objects)
	}
	return s, nil
}
