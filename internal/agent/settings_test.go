package agent

import (
	"errors"
	"os"
	"strings"
	"testing"

	"acns/internal/lab/network"
)

// inNamespace runs a test's steps in a new network namespace, with a directory
// for the state.
func inNamespace(t *testing.T, steps func(directory string) error) {
	t.Helper()
	ns, err := network.NewNamespace("host")
	if errors.Is(err, network.ErrNotRoot) && os.Getenv("CI") != "true" {
		t.Skip(err)
	} else if err != nil {
		t.Fatal(err)
	}
	directory := t.TempDir()
	if err := errors.Join(ns.Do(func() error { return steps(directory) }), ns.Close()); err != nil {
		t.Fatal(err)
	}
}

func wantECN(t *testing.T, want string) {
	t.Helper()
	if got, err := ecnPolicy.get(); got != want {
		t.Errorf("tcp_ecn is %q, want %q: %v", got, want, err)
	}
}

func TestSettingsOutliveKilledAgents(t *testing.T) {
	for _, original := range []string{"0", "1", "2"} {
		inNamespace(t, func(directory string) (err error) {
			if err := ecnPolicy.set(original); err != nil {
				return err
			}
			var s *settings
			for kills := 3; kills >= 0; kills-- {
				if s, err = claimSettings(directory); err != nil {
					return err
				}
				if _, err := claimSettings(directory); !errors.Is(err, ErrRunning) {
					t.Errorf("a second claim gave %v", err)
				}
				err = s.apply("reno", true)
				wantECN(t, "1")
				if kills > 0 {
					err = errors.Join(err, s.file.unlock())
				}
				if err != nil {
					return err
				}
			}
			err = errors.Join(s.restore(), s.unclaim(true))
			wantECN(t, original)
			if left, _ := os.ReadDir(directory); len(left) > 0 {
				t.Errorf("%v is left", left)
			}
			return err
		})
	}
}

func TestSettingsThatOthersChangeAreReportedAndKept(t *testing.T) {
	inNamespace(t, func(directory string) error {
		s, err := claimSettings(directory)
		if err != nil {
			return err
		}
		err = errors.Join(s.apply("reno", true), ecnPolicy.set("0"))
		if problem := s.problem("reno", true); !strings.Contains(problem, "tcp_ecn was changed to 0") {
			t.Errorf("the problem is %q", problem)
		}
		if problem := s.problem("acns_cubic", true); !strings.Contains(problem, "tcp_congestion_control was changed to reno") {
			t.Errorf("the problem is %q", problem)
		}
		err = errors.Join(err, s.restore(), s.unclaim(true))
		wantECN(t, "0")
		return err
	})
}

func TestUnusableStateIsIgnored(t *testing.T) {
	for _, content := range []string{"", `{"version":1,"tcp_e`, `{"version":1,"boot_id":"another","tcp_ecn":"0"}`} {
		inNamespace(t, func(directory string) error {
			path, err := statePath(directory)
			if err = errors.Join(err, os.WriteFile(path, []byte(content), 0o600), ecnPolicy.set("1")); err != nil {
				return err
			}
			s, err := claimSettings(directory)
			if err != nil {
				return err
			}
			err = errors.Join(s.restore(), s.unclaim(true))
			wantECN(t, "1")
			return err
		})
	}
}
