package agent

import (
	"errors"
	"fmt"
	"os"
	"strings"

	"acns/endhost"
)

// sysctl names a setting under net.ipv4.
type sysctl string

const (
	defaultAlgorithm sysctl = "tcp_congestion_control"
	ecnPolicy        sysctl = "tcp_ecn"
)

func (s sysctl) path() string { return "/proc/sys/net/ipv4/" + string(s) }

func (s sysctl) get() (string, error) {
	b, err := os.ReadFile(s.path())
	if err != nil {
		return "", fmt.Errorf("read net.ipv4.%s: %w", s, err)
	}
	return strings.TrimSpace(string(b)), nil
}

func (s sysctl) set(value string) error {
	if err := os.WriteFile(s.path(), []byte(value), 0); err != nil {
		return fmt.Errorf("set net.ipv4.%s to %s: %w", s, value, err)
	}
	return nil
}

// askingForECN returns the value of tcp_ecn that is nearest to policy and makes
// outgoing connections ask for ECN. Values from 3 up accept Accurate ECN.
func askingForECN(policy string) string {
	switch policy {
	case "0", "2":
		return "1"
	case "5":
		return "4"
	}
	return policy
}

// settings are the sysctls that the agent changes, with their original values.
type settings struct {
	file     *stateFile
	original savedState
}

// claimSettings makes this process the namespace's only agent, and records the
// settings before any is changed. Those that a killed agent left changed keep
// the originals that it recorded.
func claimSettings(directory string) (*settings, error) {
	file, err := lockState(directory)
	if err != nil {
		return nil, err
	}
	s := &settings{file: file}
	if err := s.record(); err != nil {
		return nil, errors.Join(err, file.unlock())
	}
	return s, nil
}

func (s *settings) record() error {
	algorithm, err := defaultAlgorithm.get()
	if err != nil {
		return err
	}
	ecn, err := ecnPolicy.get()
	if err != nil {
		return err
	}
	s.original = savedState{Algorithm: algorithm, ECN: ecn}
	if saved, ok := s.file.load(); ok {
		if strings.HasPrefix(algorithm, endhost.AlgorithmPrefix) {
			s.original.Algorithm = saved.Algorithm
		}
		if ecn == askingForECN(saved.ECN) {
			s.original.ECN = saved.ECN
		}
	}
	return s.file.save(s.original)
}

// borrowsECN reports whether connections ask for ECN only because of the agent.
func (s *settings) borrowsECN() bool { return askingForECN(s.original.ECN) != s.original.ECN }

// baseline says how TCP would behave without an agent.
func (s *settings) baseline() endhost.Baseline {
	b := endhost.Baseline{Algorithm: s.original.Algorithm, RefusesECN: s.original.ECN == "0"}
	if strings.HasPrefix(b.Algorithm, endhost.AlgorithmPrefix) { // inherited from the first namespace's agent
		b.Algorithm = "cubic"
	}
	return b
}

func (s *settings) apply(algorithm string, acns bool) error {
	var err error
	if acns {
		err = ecnPolicy.set(askingForECN(s.original.ECN))
	} else {
		err = s.restoreECN()
	}
	if err != nil {
		return err
	}
	return defaultAlgorithm.set(algorithm)
}

// restore leaves alone a setting that somebody else has changed since.
func (s *settings) restore() error { return errors.Join(s.restoreAlgorithm(), s.restoreECN()) }

func (s *settings) restoreECN() error {
	now, err := ecnPolicy.get()
	if err != nil || !s.borrowsECN() || now != askingForECN(s.original.ECN) {
		return err
	}
	return ecnPolicy.set(s.original.ECN)
}

func (s *settings) restoreAlgorithm() error {
	now, err := defaultAlgorithm.get()
	if err != nil || !strings.HasPrefix(now, endhost.AlgorithmPrefix) {
		return err
	}
	// A namespace can inherit an ACNS default that is gone by now, and a module
	// can be unloaded. Reno is always there.
	for _, name := range []string{s.original.Algorithm, "cubic"} {
		if !strings.HasPrefix(name, endhost.AlgorithmPrefix) && defaultAlgorithm.set(name) == nil {
			return nil
		}
	}
	return defaultAlgorithm.set("reno")
}

// unclaim lets another agent start. The originals stay on record for it unless
// they were restored.
func (s *settings) unclaim(restored bool) error {
	if restored {
		return errors.Join(s.file.remove(), s.file.unlock())
	}
	return s.file.unlock()
}

// problem says how the settings differ from those that apply made.
func (s *settings) problem(algorithm string, acns bool) string {
	if now, err := defaultAlgorithm.get(); err != nil {
		return err.Error()
	} else if now != algorithm {
		return fmt.Sprintf("net.ipv4.%s was changed to %s; reload to set it again", defaultAlgorithm, now)
	}
	if now, err := ecnPolicy.get(); err != nil {
		return err.Error()
	} else if acns && now != askingForECN(now) {
		return fmt.Sprintf("net.ipv4.%s was changed to %s; reload to set it again", ecnPolicy, now)
	}
	return ""
}
