package network

import (
	"fmt"
	"strconv"
	"time"

	"golang.org/x/sys/unix"

	"acns/internal/sys/ethtool"
)

const (
	// mergeWait stands for a network card's pause between interrupts, without which a
	// veth would hand on most frames before the next has come. It spans two full frames
	// at 100 Mbit/s, and is too short to show in a measured delay.
	mergeWait = 250 * time.Microsecond
)

// MergeIntoLists switches fraglist GRO on, as `ethtool -K PORT gro on rx-gro-list on`
// does. The port then chains a flow's packets into aggregates, in which each keeps its own
// headers. Before Linux 6.10 that holds for UDP only, and TCP gets the usual aggregates.
// A veth merges only if its peer has no offloads.
func (p Port) MergeIntoLists() error {
	return p.NS.Do(func() error {
		fd, err := unix.Socket(unix.AF_INET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
		if err != nil {
			return err
		}
		defer unix.Close(fd)
		err = inOrder(
			func() error { return setFeature(fd, p.Name, unix.ETHTOOL_SGRO, true) },
			func() error { return enableFeature(fd, p.Name, "rx-gro-list") },
			func() error {
				return setDeviceFile(p.Name, "gro_flush_timeout", strconv.FormatInt(mergeWait.Nanoseconds(), 10))
			},
		)
		if err != nil {
			return fmt.Errorf("switch on fraglist GRO of %s: %w", p.Name, err)
		}
		return nil
	})
}

// enableFeature switches on a feature that has no command of its own.
func enableFeature(fd int, device, feature string) error {
	f, err := ethtool.Find(fd, device, feature)
	if err != nil {
		return err
	}
	return f.Set(fd, device, true)
}
