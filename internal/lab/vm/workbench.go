package vm

import (
	"context"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"strings"
)

const (
	// workDir is where a [Command] starts.
	workDir     = "/work"
	binVariable = "ACNS_BIN_DIR=" + BinDir
)

// tools are the programs that tests and commands run beside the project's own.
var tools = []string{
	"ip", "tc", "ss", "nstat", "nft", "iperf3", "curl", "ethtool", "tcpdump",
	"sh", "cat", "grep", "ls", "uname", "sleep", "true", "timeout", "setpriv", "unshare", "mount",
}

// networkModules are loaded up front, since the guest has no modprobe.
var networkModules = []string{
	"veth", "tun", "ifb", "bridge", "dummy", "8021q", "vxlan", "wireguard", "pppoe",
	"xfrm_user", "esp4", "esp6", "gcm", "ghash", "seqiv", "ctr", "authenc", "crypto_null", "echainiv", "cbc",
	"sch_tbf", "sch_htb", "sch_prio", "sch_ingress", "sch_netem", "sch_fq", "sch_fq_codel", "sch_cake",
	"sch_fq_pie", "sch_pie", "sch_sfq",
	"cls_u32", "cls_bpf", "cls_matchall", "cls_fw", "cls_flower",
	"act_mirred", "act_police", "act_pedit", "act_csum", "act_skbedit", "act_gact",
	"nfnetlink_queue", "nft_queue", "nft_compat", "xt_NFQUEUE", "br_netfilter", "nft_fib_inet", "nft_fwd_netdev",
	"nft_chain_nat", "nft_nat", "nft_masq", "nft_ct", "nft_limit", "nft_numgen", "nft_reject_inet", "nft_flow_offload",
	"nf_flow_table_inet", "nf_conntrack_netlink",
	"tcp_bbr", "tcp_cdg", "tcp_htcp", "tcp_dctcp", "tcp_diag",
}

// RouterModules are those that OpenWrt's package asks for, and those of a test
// network with NAT and a modem. Every kernel that [Find] names has them.
var RouterModules = []string{
	"ifb", "nf_conntrack_netlink", "nft_fib_inet", "nfnetlink_queue", "nft_queue",
	"sch_htb", "sch_tbf", "sch_ingress", "cls_bpf", "cls_u32", "act_mirred",
	"veth", "tun", "nft_chain_nat", "nft_masq", "nft_ct",
}

// Workbench returns a job, yet without a program and a timeout, whose guest has
// the tools and the kernel modules with which test networks are built.
func Workbench() (Job, error) {
	job := Job{Env: []string{binVariable}, Files: map[string]string{}, Modules: networkModules, MemoryMB: 4096}
	for _, name := range tools {
		tool, err := findTool(name)
		if err != nil {
			return Job{}, err
		}
		job.Programs = append(job.Programs, tool)
	}
	return job, nil
}

// Command returns a [Workbench] job that runs args. Its guest also has the
// calling program, the daemons that lie beside it, and the host's files under
// the paths given.
func Command(args, files []string) (Job, error) {
	job, err := Workbench()
	if err != nil {
		return Job{}, err
	}
	self, err := os.Executable()
	if err != nil {
		return Job{}, err
	}
	job.Programs = append(job.Programs, self)
	for _, name := range []string{"acnsd", "acns-agent"} {
		daemon, err := findTool(name, filepath.Dir(self))
		if err != nil {
			return Job{}, err
		}
		job.Programs = append(job.Programs, daemon)
	}
	job.setCommand(args, files)
	return job, nil
}

// CompiledCommand is [Command] with the programs of the checkout in the working
// directory, which it compiles into work.
func CompiledCommand(ctx context.Context, arch Arch, work string, args, files []string) (Job, error) {
	root, err := checkout(ctx)
	if err != nil {
		return Job{}, err
	}
	job, err := compiledWorkbench(ctx, arch, root, work)
	if err != nil {
		return Job{}, err
	}
	job.setCommand(args, files)
	return job, nil
}

func (j *Job) setCommand(args, files []string) {
	for _, file := range files {
		to := file
		if !path.IsAbs(file) {
			to = path.Join(workDir, file)
		}
		j.Files[to] = file
	}
	j.Args, j.Dir = args, workDir
}

// checkout returns the top of the module in the working directory.
func checkout(ctx context.Context) (string, error) {
	root, err := output(ctx, "", "go", "list", "-m", "-f", "{{.Dir}}")
	if root = strings.TrimSpace(root); err != nil || root == "" {
		return "", errors.Join(errors.New("the guest's programs are compiled from source: run this in the project's checkout, with Go on PATH"), err)
	}
	return root, nil
}

// compiledWorkbench returns a [Workbench] with the programs of the checkout at root,
// which it compiles into work. A router's processor cannot run the host's tools, so
// there the guest has none, and only the [RouterModules].
func compiledWorkbench(ctx context.Context, arch Arch, root, work string) (job Job, err error) {
	bin := filepath.Join(work, "bin")
	if arch == AMD64 {
		if job, err = Workbench(); err != nil {
			return Job{}, err
		}
		job.Files[BinDir] = bin
	} else {
		job = Job{Self: filepath.Join(bin, "acnslab"), Env: []string{binVariable}, Files: map[string]string{}, Modules: RouterModules}
		job.Programs = []string{job.Self, filepath.Join(bin, "acnsd")}
	}
	return job, arch.Compile(ctx, root, "build", "-o", bin+"/", "./cmd/...")
}

// findTool looks in dirs, on PATH, and where the PATH of a user other than root
// does not.
func findTool(name string, dirs ...string) (string, error) {
	for _, dir := range append(dirs, "", "/usr/sbin", "/sbin") {
		if found, err := exec.LookPath(filepath.Join(dir, name)); err == nil {
			return found, nil
		}
	}
	return "", fmt.Errorf("the virtual machine needs %s, which is not installed: `make test-vm` provides it", name)
}
