package endhost

import (
	"errors"
	"io"

	"github.com/cilium/ebpf/link"

	"acns/internal/sys/shortage"
)

//go:generate ../scripts/bpf2go -output-stem shim_adopt bpfAdopt bpf/shim_adopt.c

// Adopt gives this Host's congestion controls to the namespace's connections
// that have those of another, so that the kernel can unload what an earlier
// process left. The connections go on as plain ECN.
func (h *Host) Adopt() error {
	return explain("take over open connections", h.adopt())
}

func (h *Host) adopt() (err error) {
	spec, err := loadBpfAdopt()
	if err != nil {
		return err
	}
	var names [len(variants)][16]byte
	for i, v := range variants {
		copy(names[i][:], h.names[v])
	}
	if err := spec.Variables["names"].Set(names); err != nil {
		return err
	}
	if err := shortage.RoomFor(spec); err != nil {
		return err
	}
	var objects bpfAdoptObjects
	if err := spec.LoadAndAssign(&objects, nil); err != nil {
		return err
	}
	defer func() { err = errors.Join(err, objects.Close()) }()

	iterator, err := link.AttachIter(link.IterOptions{Program: objects.AcnsAdopt})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, iterator.Close()) }()
	walk, err := iterator.Open()
	if err != nil {
		return err
	}
	_, err = io.Copy(io.Discard, walk)
	return errors.Join(err, walk.Close())
}
