package bench

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"slices"
	"time"

	"acns/internal/lab/network"
	"acns/marker"
)

// workerVariable makes the process a worker, and holds its workerPlan. Whatever
// imports this package can be one.
const workerVariable = "ACNSLAB_DOWNLOADS"

// perWorker downloads take 2,000 descriptors, and twice that while they are
// handed over, which fits the kernel's default limit of 4,096 for a process.
const perWorker = 1000

// workers are downloads that are spread over several processes.
type workers []*worker

// worker is a process that runs downloads. The first byte of its input begins
// them, each later one asks for a tally, and the end of its input ends them. So a
// worker cannot outlive this process.
type worker struct {
	cmd     *exec.Cmd
	ask     io.Writer
	answers *json.Decoder
}

// workerPlan describes the connections that a worker inherits: those of the
// server, and then those of the client.
type workerPlan struct {
	Flows, Chunk int
	RampUp       time.Duration
}

// startWorkers is startDownloads for any number.
func startWorkers(ctx context.Context, path *network.Path, flows int, rate marker.Rate) (all workers, err error) {
	for left := flows; left > 0 && err == nil; left -= perWorker {
		var w *worker
		if w, err = newWorker(ctx, path, workerPlan{min(left, perWorker), chunkSize(rate, flows), rampUp(rate, flows)}); err == nil {
			all = append(all, w)
		}
	}
	// Only now, since a full link would hold the handshakes up.
	if err == nil {
		err = all.prompt()
	}
	if err == nil {
		err = sleep(ctx, rampUp(rate, flows))
	}
	if err != nil {
		all.stop()
		return nil, err
	}
	return all, nil
}

func newWorker(ctx context.Context, path *network.Path, plan workerPlan) (*worker, error) {
	d := &downloads{chunk: make([]byte, plan.Chunk)}
	if err := d.connect(ctx, path, plan.Flows); err != nil {
		return nil, errors.Join(err, d.stop())
	}
	text, err := json.Marshal(plan)
	cmd := exec.CommandContext(ctx, "/proc/self/exe")
	cmd.Args[0], cmd.Env, cmd.Stderr = "acnslab-downloads", []string{workerVariable + "=" + string(text), "GOMAXPROCS=1"}, os.Stderr
	for _, conn := range slices.Concat(d.servers, d.clients) {
		file, fileErr := conn.File()
		if err = errors.Join(err, fileErr, conn.SetLinger(0), conn.Close()); fileErr == nil {
			defer file.Close()
			cmd.ExtraFiles = append(cmd.ExtraFiles, file)
		}
	}
	if err != nil {
		return nil, err
	}
	ask, err := cmd.StdinPipe()
	if err != nil {
		return nil, err
	}
	answers, err := cmd.StdoutPipe()
	if err != nil {
		return nil, err
	}
	if err := cmd.Start(); err != nil {
		return nil, fmt.Errorf("start a process for downloads: %w", err)
	}
	return &worker{cmd: cmd, ask: ask, answers: json.NewDecoder(answers)}, nil
}

func (all workers) prompt() error {
	for _, w := range all {
		if _, err := w.ask.Write([]byte{0}); err != nil {
			return fmt.Errorf("a process for downloads has ended: %w", err)
		}
	}
	return nil
}

func (all workers) tally() (sum tally, err error) {
	if err := all.prompt(); err != nil {
		return tally{}, err
	}
	for _, w := range all {
		var t tally
		if err := w.answers.Decode(&t); err != nil {
			return tally{}, fmt.Errorf("a process for downloads did not answer: %w", err)
		}
		sum = tally{append(sum.Received, t.Received...), sum.Resent + t.Resent, sum.Twice + t.Twice, sum.RoundTrips + t.RoundTrips}
	}
	return sum, nil
}

// stop leaves it to the kernel to reset the connections. A worker that closed them
// one by one would have to compete with those that still run.
func (all workers) stop() {
	for _, w := range all {
		_ = w.cmd.Process.Kill() // fails only if it has ended, which a tally reports
	}
	for _, w := range all {
		_ = w.cmd.Wait() // reports the signal
	}
}

func init() {
	plan, ok := os.LookupEnv(workerVariable)
	if !ok {
		return
	}
	if err := work(plan); err != nil {
		fmt.Fprintln(os.Stderr, "downloads:", err)
		os.Exit(1)
	}
	os.Exit(0)
}

func work(text string) error {
	var plan workerPlan
	if err := json.Unmarshal([]byte(text), &plan); err != nil {
		return err
	}
	const firstExtraFile = 3
	conns := make([]*net.TCPConn, 2*plan.Flows)
	for i := range conns {
		file := os.NewFile(uintptr(firstExtraFile+i), "download")
		var err error
		conns[i], err = as[*net.TCPConn](net.FileConn(file))
		if err = errors.Join(err, file.Close()); err != nil {
			return err
		}
	}
	d := &downloads{servers: conns[:plan.Flows], clients: conns[plan.Flows:], chunk: make([]byte, plan.Chunk)}
	prompted := func() bool {
		n, _ := os.Stdin.Read(make([]byte, 1)) // any failure is the end
		return n > 0
	}
	if prompted() {
		d.begin(plan.RampUp)
	}
	for answers := json.NewEncoder(os.Stdout); prompted(); {
		t, err := d.tally()
		if err != nil {
			return err
		}
		if err := answers.Encode(t); err != nil {
			return err
		}
	}
	return nil
}
