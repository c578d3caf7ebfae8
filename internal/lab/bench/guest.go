package bench

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"slices"
	"time"

	"acns/internal/lab/daemon"
	"acns/internal/lab/vm"
)

// guestModules are what a line and its shapers need.
var guestModules = []string{
	"veth", "ifb", "dummy", "sch_netem", "sch_tbf", "sch_htb", "sch_cake", "sch_ingress", "cls_u32", "cls_bpf", "act_mirred",
	"nfnetlink_queue", "nft_queue", "nft_chain_nat", "nft_masq", "nft_ct", "nf_conntrack_netlink",
}

// Guest is the virtual machine of the Home case.
type Guest struct {
	Kernel vm.Kernel
	// Serve holds the arguments with which this program calls [ServeHome], less the plan.
	Serve []string
}

// home runs the Home case in a guest. It keeps the loads that were finished.
func (o Options) home(ctx context.Context, res *Result) error {
	router, err := daemon.Find(daemon.Router)
	if err != nil {
		return err
	}
	p := homePlan{HomeOptions: o.Home, Dataplanes: o.Dataplanes, Duration: o.Duration, RouterConfig: o.RouterConfig}
	plan, err := json.Marshal(p)
	if err != nil {
		return err
	}
	// A full guest runs some ten times slower than the host. This only ends one that hangs.
	const slowdown = 100
	measurements := len(p.loads()) * len(p.shapers()) * p.Repeats
	var out bytes.Buffer
	err = vm.Run(ctx, o.Guest.Kernel, vm.Job{
		Args: slices.Concat([]string{vm.Self}, o.Guest.Serve, []string{string(plan)}), Programs: []string{router}, Modules: guestModules,
		Timeout: time.Duration(measurements) * slowdown * (autoSettling + p.Duration), Stdout: &out, Stderr: o.Progress,
	})
	for decoder := json.NewDecoder(&out); decoder.More(); {
		var rows []HomeRow
		if readErr := decoder.Decode(&rows); readErr != nil {
			return errors.Join(err, fmt.Errorf("read the virtual machine's figures: %w", readErr))
		}
		res.Home, res.HomeKernel, res.HomeRepeats = append(res.Home, rows...), o.Guest.Kernel.Release, p.Repeats
		res.Notes = append(res.Notes, homeNotes(rows)...)
	}
	return err
}
