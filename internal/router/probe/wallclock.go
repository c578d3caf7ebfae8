package probe

import "time"

// leastStep is the least jump of the wall clock that is noticed. Reading two clocks takes
// far less, and slewing moves both alike.
const leastStep = 100 * time.Microsecond

// instant is one moment on two clocks. The kernel notes a packet's arrival on the wall
// clock alone, which jumps when a router without a battery learns the time.
type instant struct {
	monotonic time.Duration
	wall      time.Duration // since 1970
}

func readClocks(now func() time.Duration) instant {
	return instant{monotonic: now(), wall: time.Duration(time.Now().UnixNano())}
}

// until returns the time from i to the kernel's stamp, which lies between i and now. It
// is not known if the wall clock has jumped in between.
func (i instant) until(stamp time.Duration, now instant) (elapsed time.Duration, known bool) {
	step := (now.wall - i.wall) - (now.monotonic - i.monotonic)
	return stamp - i.wall, step.Abs() < leastStep && i.wall < stamp && stamp <= now.wall
}
