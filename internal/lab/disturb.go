package lab

import (
	"context"
	"errors"
	"syscall"
	"time"

	"acns/internal/lab/repeat"
)

// restartRouters stops each acnsd and starts it again, as an upgrade does.
func (r *recorder) restartRouters(ctx context.Context) error {
	if n := len(r.commands); n > 0 {
		r.earlier = r.commands[n-1]
	}
	before, err := r.queueDrops()
	for _, d := range r.routers {
		err = errors.Join(err, d.Stop(), d.Start(ctx))
	}
	after, readErr := r.queueDrops()
	r.bygoneDrops += since(before, after)
	return errors.Join(err, readErr)
}

// pauseRouters freezes each acnsd for the case's pauses, until stop is called.
func (b *testbed) pauseRouters() (stop func()) {
	if b.Pauses.Every == 0 {
		return func() {}
	}
	signal := func(s syscall.Signal) {
		for _, d := range b.routers {
			_ = d.Signal(s) // one that has ended fails the next reading of its status
		}
	}
	return repeat.Every(b.Pauses.Every, func() {
		signal(syscall.SIGSTOP)
		time.Sleep(b.Pauses.For)
		signal(syscall.SIGCONT)
	})
}
