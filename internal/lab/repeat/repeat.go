// Package repeat runs the lab's periodic work.
package repeat

import (
	"sync"
	"time"
)

// Every calls f after each interval, on a goroutine of its own. stop returns once
// the last call has ended, and may be called again.
func Every(interval time.Duration, f func()) (stop func()) {
	tick, quit := time.NewTicker(interval), make(chan struct{})
	go func() {
		defer tick.Stop()
		for {
			select {
			case <-quit:
				return
			case <-tick.C:
				f()
			}
		}
	}()
	return sync.OnceFunc(func() { quit <- struct{}{} })
}
