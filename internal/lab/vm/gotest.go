package vm

import (
	"context"
	"fmt"
	"io"
	"os"
	"path"
	"path/filepath"
	"strings"
	"time"
)

// sourceDir is where the guest finds the checkout, for the tests' data files.
const sourceDir = "/src"

// Tests names the Go tests to run in a guest.
type Tests struct {
	Packages []string // patterns, as go test takes them
	Tags     string   // build tags
	Flags    []string // for each test binary, such as -test.run
	Env      []string
	Timeout  time.Duration // for each package, in the host's time
	Output   io.Writer
}

// RunTests compiles the tests of the module in the working directory, and runs
// each package in a guest of its own, with the module's programs in BinDir. A
// package that fails does not stop the others.
func RunTests(ctx context.Context, k Kernel, t Tests) error {
	if err := k.Arch.Check(); err != nil {
		return err
	}
	root, err := checkout(ctx)
	if err != nil {
		return err
	}
	dirs, err := output(ctx, "", append([]string{
		"go", "list", "-tags", t.Tags, "-f", "{{if or .TestGoFiles .XTestGoFiles}}{{.Dir}}{{end}}",
	}, t.Packages...)...)
	if err != nil {
		return err
	}
	if strings.TrimSpace(dirs) == "" {
		return fmt.Errorf("there are no tests in %s", strings.Join(t.Packages, " "))
	}
	work, err := os.MkdirTemp("", "acns-vm-tests-")
	if err != nil {
		return err
	}
	defer os.RemoveAll(work)
	job, err := testJob(ctx, k.Arch, root, work, t)
	if err != nil {
		return err
	}

	var failed []string
	for dir := range strings.Lines(dirs) {
		name, err := filepath.Rel(root, strings.TrimSpace(dir))
		if err != nil {
			return err
		}
		began, binary := time.Now(), filepath.Join(work, "package.test")
		job.Dir, job.Files["/package.test"] = path.Join(sourceDir, name), binary
		if err = k.Arch.Compile(ctx, root, "test", "-c", "-vet=off", "-tags", t.Tags, "-o", binary, "./"+name); err == nil {
			err = Run(ctx, k, job)
		}
		switch {
		case ctx.Err() != nil:
			return context.Cause(ctx)
		case err != nil:
			failed = append(failed, name)
			fmt.Fprintf(t.Output, "FAIL\t%s\t%v\n", name, err)
		default:
			fmt.Fprintf(t.Output, "ok\t%s\t%s on Linux %s\n", name, time.Since(began).Round(time.Second), k.Release)
		}
	}
	if len(failed) > 0 {
		return fmt.Errorf("tests failed on Linux %s in %s", k.Release, strings.Join(failed, ", "))
	}
	return nil
}

// testJob returns what the jobs of all packages have in common.
func testJob(ctx context.Context, arch Arch, root, work string, t Tests) (Job, error) {
	job, err := compiledWorkbench(ctx, arch, root, work)
	if err != nil {
		return Job{}, err
	}
	job.Args = append([]string{"/package.test"}, t.Flags...)
	job.Env = append(job.Env, t.Env...)
	job.Timeout, job.Stdout, job.Stderr = t.Timeout, t.Output, t.Output
	entries, err := os.ReadDir(root)
	if err != nil {
		return Job{}, err
	}
	for _, e := range entries {
		if name := e.Name(); name != "bin" && name != "dist" && !strings.HasPrefix(name, ".") {
			job.Files[path.Join(sourceDir, name)] = filepath.Join(root, name)
		}
	}
	return job, nil
}
