package writer

import (
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"acns/internal/router/qdisc"
)

// maxDevices caps the devices that are served on demand. Flows that leave by
// further ones are governed by drops.
const maxDevices = 1024

// method writes on the egress of devices.
type method interface {
	attach(link qdisc.Link) (attachment, error)
	close() error
}

type attachment interface {
	intact() bool
	Close() error
}

// devices keeps a method on the devices that judged packets leave by. Those of
// a download are known only from its packets.
type devices struct {
	method method
	can    Abilities
	served atomic.Pointer[map[int]bool] // false for one that was tried in vain
	wanted chan int
	done   sync.WaitGroup

	mu       sync.Mutex
	attached map[int]attachment // nil for one that was tried in vain
	onDemand bool
	failure  error // the latest on demand
}

func startDevices(m method, can Abilities) *devices {
	d := &devices{method: m, can: can, wanted: make(chan int, 16), attached: map[int]attachment{}}
	d.publish()
	d.done.Go(func() {
		for index := range d.wanted {
			d.serve(index)
		}
	})
	return d
}

func (d *devices) at(index int) Abilities {
	served, tried := (*d.served.Load())[index]
	if served {
		return d.can
	}
	if !tried {
		select {
		case d.wanted <- index:
		default: // the next packet asks again
		}
	}
	return Abilities{}
}

func (d *devices) serve(index int) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if _, tried := d.attached[index]; !tried && d.onDemand && len(d.attached) < maxDevices {
		if err := d.attach(index); err != nil {
			d.failure = err
		}
		d.publish()
	}
}

// attach takes a device that has gone for no error.
func (d *devices) attach(index int) error {
	d.attached[index] = nil
	link, err := qdisc.LinkByIndex(index)
	if errors.Is(err, qdisc.ErrNoLink) {
		return nil
	} else if err != nil {
		return err
	}
	a, err := d.method.attach(link)
	if err == nil {
		d.attached[index] = a
	} else if exists(index) {
		return fmt.Errorf("write commands on %s: %w", link.Name, err)
	}
	return nil
}

func exists(index int) bool {
	_, err := qdisc.LinkByIndex(index)
	return !errors.Is(err, qdisc.ErrNoLink)
}

func (d *devices) keep(indexes []int, others bool) (repaired bool, err error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	defer d.publish()
	err, d.failure, d.onDemand = d.failure, nil, others
	maps.DeleteFunc(d.attached, func(index int, a attachment) bool {
		switch {
		case a == nil:
		case !others && !slices.Contains(indexes, index):
			err = errors.Join(err, a.Close())
		case a.intact():
			return false
		default:
			repaired = repaired || exists(index)
			_ = a.Close() // what it would remove is gone
		}
		return true
	})
	for _, index := range indexes {
		if d.attached[index] == nil {
			err = errors.Join(err, d.attach(index))
		}
	}
	return repaired, err
}

func (d *devices) publish() {
	served := make(map[int]bool, len(d.attached))
	for index, a := range d.attached {
		served[index] = a != nil
	}
	d.served.Store(&served)
}

func (d *devices) close() error {
	close(d.wanted)
	d.done.Wait()
	_, err := d.keep(nil, false)
	return errors.Join(err, d.method.close())
}
