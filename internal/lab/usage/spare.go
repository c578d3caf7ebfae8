package usage

import (
	"context"
	"errors"
	"fmt"
	"math"
	"os"
	"os/exec"
	"sync/atomic"
	"syscall"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"
)

// spinnerVariable makes the process a SpareMeter's spinner. Whatever imports
// this package can be one.
const spinnerVariable = "ACNSLAB_SPINNER"

const (
	// lapSteps makes a lap about 20,000 instructions. That is the longest that
	// the spinner keeps another thread waiting, and a tenth of the time between two
	// packets at 50 Mbit/s.
	lapSteps    = 1000
	counterSize = 4
)

// SpareMeter measures how busy a machine is whose one processor takes the same
// time for every instruction, as the virtual machine's does.
//
// /proc/stat samples at each tick, and so sees all or nothing of work that keeps
// step with the ticks. The scheduler's own account leaves out interrupts and
// softirqs that find the machine idle. So a process of the lowest priority runs
// laps of a known length, and all time that is not in its laps was busy.
type SpareMeter struct {
	spinner *exec.Cmd
	counter []byte // of laps, shared with the spinner
	lap     time.Duration
}

// NewSpareMeter starts the spinner. It rests except during [SpareMeter.Busy].
func NewSpareMeter(ctx context.Context) (*SpareMeter, error) {
	fd, err := unix.MemfdCreate("laps", unix.MFD_CLOEXEC)
	if err != nil {
		return nil, fmt.Errorf("create the spinner's counter: %w", err)
	}
	shared := os.NewFile(uintptr(fd), "laps")
	defer shared.Close()
	if err := shared.Truncate(counterSize); err != nil {
		return nil, err
	}
	m := &SpareMeter{spinner: exec.CommandContext(ctx, "/proc/self/exe")}
	m.spinner.Env = []string{spinnerVariable + "=1", "GOGC=off", "GODEBUG=asyncpreemptoff=1"}
	m.spinner.ExtraFiles, m.spinner.Stderr = []*os.File{shared}, os.Stderr
	m.spinner.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
	said, err := m.spinner.StdoutPipe()
	if err != nil {
		return nil, err
	}
	if err := m.spinner.Start(); err != nil {
		return nil, fmt.Errorf("start the spinner: %w", err)
	}
	if m.counter, err = mapCounter(fd); err == nil {
		_, err = fmt.Fscanln(said, &m.lap)
	}
	if err = errors.Join(err, m.spinner.Process.Signal(syscall.SIGSTOP)); err != nil {
		return nil, errors.Join(fmt.Errorf("start the spinner: %w", err), m.Close())
	}
	return m, nil
}

// Busy calls during, and returns the part of that time in which the machine
// had other work than the spinner's.
func (m *SpareMeter) Busy(during func() error) (float64, error) {
	if err := m.spinner.Process.Signal(syscall.SIGCONT); err != nil {
		return 0, fmt.Errorf("wake the spinner: %w", err)
	}
	began, before := time.Now(), laps(m.counter).Load()
	err := during()
	took, spare := time.Since(began), time.Duration(laps(m.counter).Load()-before)*m.lap
	return 1 - spare.Seconds()/took.Seconds(), errors.Join(err, m.spinner.Process.Signal(syscall.SIGSTOP))
}

// Close ends the spinner.
func (m *SpareMeter) Close() error {
	_ = m.spinner.Process.Kill() // fails only if it has ended
	_ = m.spinner.Wait()         // reports the signal
	if m.counter == nil {
		return nil
	}
	return unix.Munmap(m.counter)
}

func mapCounter(fd int) ([]byte, error) {
	return unix.Mmap(fd, 0, counterSize, unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
}

func laps(counter []byte) *atomic.Uint32 { return (*atomic.Uint32)(unsafe.Pointer(&counter[0])) }

func init() {
	if _, ok := os.LookupEnv(spinnerVariable); ok {
		fmt.Fprintln(os.Stderr, "spinner:", spin()) // init's goroutine is tied to a thread
		os.Exit(1)
	}
}

// spin prints the nanoseconds of a lap, and then runs laps until it is killed.
func spin() error {
	const firstExtraFile = 3
	counter, err := mapCounter(firstExtraFile)
	if err != nil {
		return err
	}
	// The difference leaves out the reading of the clock.
	const more = 10
	lap := (leastTime(1+more, laps(counter)) - leastTime(1, laps(counter))) / more
	if err := unix.SchedSetAttr(0, &unix.SchedAttr{Policy: unix.SCHED_IDLE}, 0); err != nil {
		return fmt.Errorf("take the lowest priority: %w", err)
	}
	fmt.Println(lap.Nanoseconds())
	for {
		runLaps(math.MaxInt32, laps(counter))
	}
}

// leastTime returns how long so many laps take when nothing interrupts them.
func leastTime(n int, counter *atomic.Uint32) time.Duration {
	const tries = 100
	least := time.Duration(math.MaxInt64)
	for range tries {
		began := time.Now()
		runLaps(n, counter)
		least = min(least, time.Since(began))
	}
	return least
}

// runLaps yields after each, since the scheduler gives even the lowest priority
// a turn now and then, which would last until the next tick.
//
//go:noinline
func runLaps(n int, counter *atomic.Uint32) (a, b uint) { //nolint:unparam // the results keep the compiler from dropping the sums
	for range n {
		// An emulator is quickest with long runs of sums in registers.
		for step := range uint(lapSteps) {
			a += b ^ step
			b += a ^ step
			a += b ^ step
			b += a ^ step
			a += b ^ step
			b += a ^ step
			a += b ^ step
			b += a ^ step
		}
		counter.Add(1)
		_, _ = unix.RawSyscallNoError(unix.SYS_SCHED_YIELD, 0, 0, 0)
	}
	return a, b
}
