//go:build packaging

package integration

import (
	"fmt"
	"os/exec"
	"path/filepath"
	"testing"

	"acns/internal/lab/vm"
)

// TestInstalledRuntimeForMIPSRests fails if Go has a fault that scripts/mips-overlay
// should mend, but does not recognise.
func TestInstalledRuntimeForMIPSRests(t *testing.T) {
	// The monitor thread takes 50 short sleeps and then one in 10 ms. With either
	// fault it takes thousands.
	const most = 500
	program := filepath.Join(t.TempDir(), "wakeups")
	must(t, vm.MIPS.Compile(t.Context(), "", "build", "-trimpath", "-o", program, "./testdata/wakeups"))
	out, err := exec.CommandContext(t.Context(), "qemu-mips", program).Output()
	must(t, err)
	var working, waiting int
	_, err = fmt.Sscan(string(out), &working, &waiting)
	must(t, err)
	if working > most || waiting > most {
		t.Errorf("the program's threads slept %d times while it worked, and %d times while it waited", working, waiting)
	}
}
