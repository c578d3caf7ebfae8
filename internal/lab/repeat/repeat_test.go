package repeat

import (
	"testing"
	"testing/synctest"
	"time"
)

func TestStopAwaitsTheLastCall(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		calls := 0
		stop := Every(10*time.Second, func() {
			time.Sleep(2 * time.Second)
			calls++
		})
		time.Sleep(31 * time.Second)
		for range 2 {
			if stop(); calls != 3 {
				t.Errorf("%d calls have ended, want 3", calls)
			}
			time.Sleep(time.Minute)
		}
	})
}
