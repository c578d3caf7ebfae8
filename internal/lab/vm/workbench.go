package vm

import (
	"fmt"
	"os"
	"os/exec"
	"path"
	"path/filepath"
)

// workDir is where a [Command] starts.
const workDir = "/work"

// tools are the programs that tests and commands run beside the project's own.
var tools = []string{
	"ip", "tc", "ss", "nft", "iperf3", "curl", "ethtool", "tcpdump",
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

// Workbench returns a job, yet without a program and a timeout, whose guest has
// the tools and the kernel modules with which test networks are built.
func Workbench() (Job, error) {
	job := Job{Env: []string{"ACNS_BIN_DIR=" + BinDir}, Files: map[string]string{}, Modules: networkModules, MemoryMB: 4096}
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
	for _, file := range files {
		to := file
		if !path.IsAbs(file) {
			to = path.Join(workDir, file)
		}
		job.Files[to] = file
	}
	job.Args, job.Dir = args, workDir
	return job, nil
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
