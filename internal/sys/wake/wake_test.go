package wake

import (
	"os"
	"testing"
	"time"

	"go.uber.org/goleak"
	"golang.org/x/sys/unix"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

func TestAnAlarmRingsForTheTimeThatWasLastSet(t *testing.T) {
	const wait = 20 * time.Millisecond
	rung := make(chan time.Time, 8)
	a, err := NewAlarm(func() { rung <- time.Now() })
	if err != nil {
		t.Fatal(err)
	}
	for _, after := range []time.Duration{wait, 0, -wait} {
		a.Set(time.Hour)
		began := time.Now()
		a.Set(after)
		select {
		case at := <-rung:
			if at.Sub(began) < after {
				t.Errorf("set for %v, it rang after %v", after, at.Sub(began))
			}
		case <-time.After(10 * time.Second):
			t.Fatalf("set for %v, it does not ring", after)
		}
	}
	if err := a.Close(); err != nil {
		t.Fatal(err)
	}
	a.Set(0)
	if time.Sleep(wait); len(rung) > 0 {
		t.Error("it rang once too often")
	}
}

func TestWhatComesDuringACallBringsAnother(t *testing.T) {
	var pipe [2]int
	if err := unix.Pipe2(pipe[:], unix.O_NONBLOCK); err != nil {
		t.Fatal(err)
	}
	defer unix.Close(pipe[1])
	done, calls := make(chan struct{}), 0
	w, err := OnReadable(pipe[0], func() {
		_, _ = unix.Read(pipe[0], make([]byte, 1))
		if calls++; calls < 100 {
			_, _ = unix.Write(pipe[1], []byte{0})
		} else if calls == 100 {
			close(done)
		}
	})
	if err != nil {
		t.Fatal(err)
	}
	defer w.Close()
	select {
	case <-done:
	case <-time.After(10 * time.Second):
		t.Error("the calls have stopped")
	}
}

func TestADescriptorThatCannotBeWatchedIsRefused(t *testing.T) {
	fd, err := unix.Open(os.DevNull, unix.O_RDONLY|unix.O_NONBLOCK, 0)
	if err != nil {
		t.Fatal(err)
	}
	if _, err := OnReadable(fd, func() {}); err == nil {
		t.Error("it would never call")
	}
}
