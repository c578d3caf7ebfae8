package compare

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"sync"
	"time"

	"acns/internal/lab/daemon"
	"acns/internal/lab/scenario"
	"acns/internal/lab/vm"
)

const casesPath = "/cases.json"

var guestModules = []string{
	"veth", "bridge", "tun", "ifb", "sch_netem", "sch_tbf", "sch_htb", "sch_cake", "sch_fq_codel",
	"nfnetlink_queue", "nft_queue", "tcp_bbr", "tcp_dctcp", "tcp_diag",
	"sch_ingress", "cls_u32", "cls_bpf", "act_mirred", "nft_chain_nat", "nft_masq", "nft_ct", "vxlan", "wireguard",
}

// Guests runs cases in virtual machines. Their clocks are their own, so several
// at once do not disturb each other.
type Guests struct {
	Kernel vm.Kernel
	Count  int
	// Serve holds the arguments with which this program calls [Serve].
	Serve []string
}

func (g Guests) describe() string {
	return fmt.Sprintf("Linux %s under QEMU, on one processor of an instruction a nanosecond", g.Kernel.Release)
}

func (Guests) cores() int { return 1 }

func (Guests) lacks(c scenario.Case) error {
	if slices.ContainsFunc(c.Flows, func(f scenario.Flow) bool { return f.Program == scenario.Torrent }) {
		return errors.New("the virtual machine has no libtorrent; compare a torrent without --vm")
	}
	return nil
}

// effort is roughly the host's time that a case takes in a guest.
func effort(c scenario.Case) time.Duration {
	const (
		setup     = 2 * time.Second
		perPacket = 400 * time.Microsecond
		// saturated is the most that a second can take, with the guest never idle.
		saturated = 10 * time.Second
	)
	perSecond := min(saturated, time.Duration(c.PeakRate()/frameBytes)*perPacket)
	total := setup + time.Duration(c.Duration.Seconds()*float64(perSecond))
	if c.Queue == scenario.ACNS {
		return 2 * total
	}
	return total
}

// divide shares the cases' indices among at most n guests, so that all finish
// at about the same time. Each takes its cases in their given order.
func divide(cases []scenario.Case, n int) [][]int {
	order := make([]int, len(cases))
	for i := range order {
		order[i] = i
	}
	slices.SortStableFunc(order, func(a, b int) int { return cmp.Compare(effort(cases[b]), effort(cases[a])) })
	shares := make([][]int, min(n, len(cases)))
	loads := make([]time.Duration, len(shares))
	for _, i := range order {
		least := slices.Index(loads, slices.Min(loads))
		shares[least], loads[least] = append(shares[least], i), loads[least]+effort(cases[i])
	}
	for _, share := range shares {
		slices.Sort(share)
	}
	return shares
}

func (g Guests) run(ctx context.Context, cases []scenario.Case, done func(int, Outcome)) error {
	if g.Count < 1 {
		return fmt.Errorf("%d virtual machines: at least one is needed", g.Count)
	}
	var programs []string
	for _, name := range []string{daemon.Router, daemon.Agent} {
		path, err := daemon.Find(name)
		if err != nil {
			return err
		}
		programs = append(programs, path)
	}
	var mu sync.Mutex
	var guests sync.WaitGroup
	shares := divide(cases, g.Count)
	errs := make([]error, len(shares))
	for n, share := range shares {
		guests.Go(func() {
			errs[n] = g.work(ctx, programs, cases, share, func(i int, o Outcome) {
				mu.Lock()
				defer mu.Unlock()
				done(i, o)
			})
		})
	}
	guests.Wait()
	return cmp.Or(errs...)
}

// work runs a share of the cases. A guest that dies fails the case that it was
// running, and a new one takes up the rest.
func (g Guests) work(ctx context.Context, programs []string, cases []scenario.Case, share []int, done func(int, Outcome)) error {
	for len(share) > 0 {
		batch := make([]scenario.Case, len(share))
		for n, i := range share {
			batch[n] = cases[i]
		}
		booted, err := g.boot(ctx, programs, batch, func(o Outcome) {
			done(share[0], o)
			share = share[1:]
		})
		switch {
		case ctx.Err() != nil:
			return context.Cause(ctx)
		case !booted:
			return err
		case len(share) > 0:
			done(share[0], Outcome{Failure: err.Error()})
			share = share[1:]
		}
	}
	return nil
}

// boot runs cases in one guest. It reports whether Serve came to run, and
// returns an error unless all outcomes arrived.
func (g Guests) boot(ctx context.Context, programs []string, cases []scenario.Case, done func(Outcome)) (booted bool, err error) {
	file, err := os.CreateTemp("", "acns-cases-")
	if err != nil {
		return false, err
	}
	defer os.Remove(file.Name())
	if err := errors.Join(json.NewEncoder(file).Encode(cases), file.Close()); err != nil {
		return false, err
	}
	// Far beyond what a slow or busy host needs: it only ends a guest that hangs.
	timeout := 10 * time.Minute
	for _, c := range cases {
		timeout += 20 * effort(c)
	}

	var complaints strings.Builder
	outcomes, stdout := io.Pipe()
	ended := make(chan error)
	go func() {
		err := vm.Run(ctx, g.Kernel, vm.Job{
			Args: slices.Concat([]string{vm.Self}, g.Serve, []string{casesPath}), Files: map[string]string{casesPath: file.Name()},
			Programs: programs, Modules: guestModules, Timeout: timeout, Stdout: stdout, Stderr: &complaints,
		})
		ended <- errors.Join(err, stdout.Close())
	}()
	booted, readErr := readOutcomes(outcomes, len(cases), done)
	if readErr == nil {
		_, readErr = io.Copy(io.Discard, outcomes)
	}
	_ = outcomes.Close() // never fails
	if err = cmp.Or(<-ended, readErr); err != nil {
		err = fmt.Errorf("%w %s", err, strings.TrimSpace(complaints.String()))
	}
	return booted, err
}

func readOutcomes(r io.Reader, count int, done func(Outcome)) (booted bool, err error) {
	decoder := json.NewDecoder(r)
	if err := decoder.Decode(&booted); err != nil {
		return false, err
	}
	for range count {
		var o Outcome
		if err := decoder.Decode(&o); err != nil {
			return booted, err
		}
		done(o)
	}
	return booted, nil
}

// Serve is the guest's side of [Guests]. It runs the cases in a file, and
// writes as JSON first true and then the outcome of each.
func Serve(ctx context.Context, path string, w io.Writer) error {
	text, err := os.ReadFile(path)
	if err != nil {
		return err
	}
	var cases []scenario.Case
	if err := json.Unmarshal(text, &cases); err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	encoder := json.NewEncoder(w)
	if err := encoder.Encode(true); err != nil {
		return err
	}
	for _, c := range cases {
		if err := encoder.Encode(measure(ctx, c)); err != nil {
			return err
		}
	}
	return nil
}
