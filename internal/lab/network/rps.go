package network

import (
	"fmt"
	"strings"

	"golang.org/x/sys/unix"
)

// KeepOrder makes each of the path's veths keep a flow's packets in order, as a cable does.
//
// By itself a veth leaves a packet with the processor that sent it, so those of one flow race
// each other whenever a sender or a shaper moves to another. At a gigabit TCP takes hundreds
// a second for lost. With RPS the flow picks the processor, as it does on a network card.
func (p *Path) KeepOrder() error {
	var cpus unix.CPUSet
	if err := unix.SchedGetaffinity(0, &cpus); err != nil {
		return fmt.Errorf("list the processors: %w", err)
	}
	if cpus.Count() == 1 {
		return nil // such a kernel may lack RPS
	}
	for _, port := range p.ports {
		if err := port.NS.Do(func() error { return setDeviceFile(port.Name, "queues/rx-0/rps_cpus", cpuMask(&cpus)) }); err != nil {
			return fmt.Errorf("switch on RPS: %w", err)
		}
	}
	return nil
}

// cpuMask writes a set as sysfs takes it: in hexadecimal words, the highest first.
func cpuMask(cpus *unix.CPUSet) string {
	const wordBits = 32
	var words []string
	for first, left := 0, cpus.Count(); left > 0; first += wordBits {
		var word uint32
		for bit := range wordBits {
			if cpus.IsSet(first + bit) {
				word, left = word|1<<bit, left-1
			}
		}
		words = append([]string{fmt.Sprintf("%x", word)}, words...)
	}
	return strings.Join(words, ",")
}
