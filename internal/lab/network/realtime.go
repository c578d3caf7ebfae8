package network

import (
	"bufio"
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"runtime"
	"strconv"
	"syscall"

	"golang.org/x/sys/unix"
)

// A real-time thread inside a Go program is only as punctual as the ordinary
// threads that schedule and collect for it: on a busy machine it is late by
// tens of milliseconds. So a delay line runs in a copy of the program in which
// every thread is real-time. Whatever imports this package can be that copy.

// lineVariable makes the process a delay line, which reads its two Directions
// from the standard input.
const lineVariable = "ACNSLAB_DELAY_LINE"

func init() {
	if _, ok := os.LookupEnv(lineVariable); !ok {
		return
	}
	failure := make(chan error)
	go func() { failure <- serveLine() }() // init's goroutine is tied to a thread
	if err := <-failure; err != nil {
		fmt.Fprintln(os.Stderr, "delay line:", err)
		os.Exit(1)
	}
	os.Exit(0)
}

// serveLine prints an empty line when it is ready, and its DelayLineStats at the end.
func serveLine() error {
	var directions [2]Direction
	if err := json.NewDecoder(os.Stdin).Decode(&directions); err != nil {
		return err
	}
	const firstExtraFile = 3
	c, err := newCarrier(firstExtraFile, firstExtraFile+1, firstExtraFile+2, directions)
	if err != nil {
		return err
	}
	c.alone = true
	// New threads inherit the policy. The second pass finds any that an
	// ordinary thread started during the first.
	for range 2 {
		threads, err := os.ReadDir("/proc/self/task")
		if err != nil {
			return err
		}
		for _, thread := range threads {
			if id, err := strconv.Atoi(thread.Name()); err == nil {
				hurry(id)
			}
		}
	}
	fmt.Println()
	stats, err := c.run()
	if err != nil {
		return err
	}
	return json.NewEncoder(os.Stdout).Encode(stats)
}

// hurry asks that a thread wake on time. Containers often refuse real-time
// scheduling; the line then works with more jitter.
func hurry(thread int) {
	if unix.SchedSetAttr(thread, &unix.SchedAttr{Policy: unix.SCHED_FIFO, Priority: 10}, 0) != nil {
		_ = unix.Setpriority(unix.PRIO_PROCESS, thread, -20)
	}
}

// startProcess runs a carrier in a child. The child ends when the stop pipe is
// closed, which the kernel also does when this process dies.
func startProcess(files []*os.File, directions [2]Direction) (wait func() (DelayLineStats, error), err error) {
	spec, err := json.Marshal(directions)
	if err != nil {
		return nil, err
	}
	cmd := &exec.Cmd{
		Path: "/proc/self/exe", Args: []string{"acnslab-delay-line"},
		Env:        []string{lineVariable + "=1", "GOMAXPROCS=1", "GOGC=off", "GORACE=atexit_sleep_ms=0"},
		ExtraFiles: files, Stdin: bytes.NewReader(spec), Stderr: os.Stderr, SysProcAttr: &syscall.SysProcAttr{Setpgid: true},
	}
	stdout, err := cmd.StdoutPipe()
	if err != nil {
		return nil, err
	}
	if err := cmd.Start(); err != nil {
		return nil, fmt.Errorf("start the delay line: %w", err)
	}
	out := bufio.NewReader(stdout)
	if _, err := out.ReadByte(); err != nil {
		return nil, fmt.Errorf("start the delay line: %w", errors.Join(err, cmd.Wait()))
	}
	return func() (stats DelayLineStats, err error) {
		err = json.NewDecoder(out).Decode(&stats)
		if err = errors.Join(err, cmd.Wait()); err != nil {
			return stats, fmt.Errorf("the delay line failed: %w", err)
		}
		return stats, nil
	}, nil
}

// startThread runs a carrier in this process.
func startThread(files []*os.File, directions [2]Direction) (wait func() (DelayLineStats, error), err error) {
	c, err := newCarrier(int(files[0].Fd()), int(files[1].Fd()), int(files[2].Fd()), directions)
	if err != nil {
		return nil, err
	}
	var stats DelayLineStats
	done := make(chan error)
	go func() {
		runtime.LockOSThread() // for good: the thread's priority ends with it
		hurry(unix.Gettid())
		var err error
		stats, err = c.run()
		done <- err
	}()
	return func() (DelayLineStats, error) {
		err := <-done
		return stats, err
	}, nil
}
