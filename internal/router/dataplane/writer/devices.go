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
// further ones get no commands.
const maxDevices = 1024

// method writes on the egress of devices.
type method interface {
	attach(link qdisc.Link) (attachment, error)
	close() error
}

type attachment interface {
	Intact() bool
	Close() error
}

// attempt is the outcome of putting a method on a device: one of the two.
type attempt struct {
	attachment
	err error
}

// devices keeps a method on the devices that judged packets leave by. Those of
// a download are known only from its packets.
type devices struct {
	method    method
	can       Abilities
	published atomic.Pointer[map[int]attempt]
	wanted    chan int
	stop      chan struct{}
	done      sync.WaitGroup

	mu       sync.Mutex
	attempts map[int]attempt
	onDemand bool
}

func startDevices(m method, can Abilities) *devices {
	d := &devices{method: m, can: can, wanted: make(chan int, 16), stop: make(chan struct{}), attempts: map[int]attempt{}}
	d.publish()
	d.done.Go(func() {
		for {
			select {
			case <-d.stop:
				return
			case index := <-d.wanted:
				d.serve(index)
			}
		}
	})
	return d
}

// serves reports whether the method is on a device, and asks for it if not.
func (d *devices) serves(index int) bool {
	a, tried := (*d.published.Load())[index]
	if !tried {
		select {
		case d.wanted <- index:
		default: // the next packet asks again
		}
	}
	return a.attachment != nil
}

// failure says why a device cannot have the method, if there is such a one.
func (d *devices) failure() error {
	attempts := *d.published.Load()
	for _, index := range slices.Sorted(maps.Keys(attempts)) {
		if err := attempts[index].err; err != nil {
			return err
		}
	}
	return nil
}

func (d *devices) serve(index int) {
	d.mu.Lock()
	defer d.mu.Unlock()
	if _, tried := d.attempts[index]; !tried && d.onDemand && len(d.attempts) < maxDevices {
		d.attach(index)
		d.publish()
	}
}

// attach forgets a device that has gone, and reports whether it exists.
func (d *devices) attach(index int) bool {
	link, err := qdisc.LinkByIndex(index)
	if errors.Is(err, qdisc.ErrNoLink) {
		delete(d.attempts, index)
		return false
	}
	var a attachment
	if err == nil {
		a, err = d.method.attach(link)
	}
	if d.attempts[index] = (attempt{attachment: a}); err != nil {
		d.attempts[index] = attempt{err: fmt.Errorf("%s: %w", link.Name, err)}
	}
	return true
}

func (d *devices) keep(indexes []int, others bool) (repaired bool, err error) {
	d.mu.Lock()
	defer d.mu.Unlock()
	defer d.publish()
	d.onDemand = others
	for index, a := range d.attempts {
		switch {
		case !others && !slices.Contains(indexes, index):
			if delete(d.attempts, index); a.err == nil {
				err = errors.Join(err, a.Close())
			}
		case a.err != nil:
			d.attach(index)
		case !a.Intact():
			_ = a.Close() // what it would remove is gone
			repaired = d.attach(index) || repaired
		}
	}
	for _, index := range indexes {
		if _, tried := d.attempts[index]; !tried {
			d.attach(index)
		}
	}
	return repaired, err
}

func (d *devices) publish() { d.published.Store(new(maps.Clone(d.attempts))) }

func (d *devices) close() error {
	close(d.stop)
	d.done.Wait()
	_, err := d.keep(nil, false)
	return errors.Join(err, d.method.close())
}
