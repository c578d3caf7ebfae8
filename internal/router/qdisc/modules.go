package qdisc

import (
	"io/fs"
	"os"
	"slices"
	"strings"

	"golang.org/x/sys/unix"
)

// MissingModules names the kernel modules that shaping needs, and that are
// known to be neither built in nor installed. Only trying would settle it, and
// that would change the machine. Where the kernel's lists of modules are
// absent, as in a container, none is named.
func MissingModules(ingress bool) []string {
	needed := []string{"sch_tbf"}
	if ingress {
		needed = append(needed, "ifb", "sch_ingress", "cls_u32", "act_mirred")
	}
	return missing(needed...)
}

// LacksHTB reports whether the module that lanes need is known to be missing.
func LacksHTB() bool { return len(missing("sch_htb")) > 0 }

func missing(needed ...string) []string {
	var uts unix.Utsname
	if unix.Uname(&uts) != nil {
		return nil
	}
	return missingFrom(os.DirFS("/lib/modules/"+unix.ByteSliceToString(uts.Release[:])), needed)
}

func missingFrom(dir fs.FS, needed []string) []string {
	var lists strings.Builder
	for _, name := range []string{"modules.builtin", "modules.dep"} {
		list, err := fs.ReadFile(dir, name)
		if err != nil {
			return nil
		}
		lists.Write(list)
	}
	return slices.DeleteFunc(needed, func(module string) bool { return strings.Contains(lists.String(), "/"+module+".ko") })
}
