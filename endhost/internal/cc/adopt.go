package cc

import (
	"errors"
	"io"

	"github.com/cilium/ebpf/link"

	"acns/config"
	"acns/internal/sys/shortage"
)

// Adopt moves the namespace's connections from any ACNS congestion control to
// the one of the same variant that is named.
func Adopt(algorithms map[config.Variant]string) (err error) {
	spec, err := loadAdopt()
	if err != nil {
		return err
	}
	var names [len(Variants)][nameBytes]byte
	for i, v := range Variants {
		copy(names[i][:], algorithms[v])
	}
	if err := spec.Variables["names"].Set(names); err != nil {
		return err
	}
	if err := shortage.RoomFor(spec); err != nil {
		return err
	}
	var objects adoptObjects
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
