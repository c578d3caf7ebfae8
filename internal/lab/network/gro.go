package network

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"strconv"
	"time"

	"golang.org/x/sys/unix"
)

const (
	// mergeWait stands for a network card's pause between interrupts, without which a
	// veth would hand on most frames before the next has come. It spans two full frames
	// at 100 Mbit/s, and is too short to show in a measured delay.
	mergeWait = 250 * time.Microsecond

	featureNames   = 4   // ETH_SS_FEATURES
	featureNameLen = 32  // bytes, ETH_GSTRING_LEN
	maxFeatures    = 256 // four times as many as the kernel has
	blockFeatures  = 32  // a bit for each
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
			func() error { return setMergeWait(p.Name) },
		)
		if err != nil {
			return fmt.Errorf("switch on fraglist GRO of %s: %w", p.Name, err)
		}
		return nil
	})
}

// enableFeature switches on a feature that has no command of its own. Its number
// differs between kernels.
func enableFeature(fd int, device, feature string) error {
	list := &struct {
		cmd, set, count uint32
		names           [maxFeatures][featureNameLen]byte
	}{cmd: unix.ETHTOOL_GSTRINGS, set: featureNames}
	if err := ethtool(fd, device, list); err != nil {
		return err
	}
	var name [featureNameLen]byte
	copy(name[:], feature)
	number := slices.Index(list.names[:list.count], name)
	if number < 0 {
		return fmt.Errorf("this kernel lacks %s: %w", feature, errors.ErrUnsupported)
	}
	change := &struct {
		cmd, count uint32
		blocks     [maxFeatures / blockFeatures]struct{ changed, wanted uint32 }
	}{cmd: unix.ETHTOOL_SFEATURES, count: (list.count + blockFeatures - 1) / blockFeatures}
	block, bit := &change.blocks[number/blockFeatures], uint32(1)<<(number%blockFeatures)
	block.changed, block.wanted = bit, bit
	return ethtool(fd, device, change)
}

// setMergeWait needs the sysfs of the thread's namespace, whereas /sys shows the
// machine's. So it makes one that is mounted nowhere.
func setMergeWait(device string) error {
	config, err := unix.Fsopen("sysfs", unix.FSOPEN_CLOEXEC)
	if err != nil {
		return err
	}
	defer unix.Close(config)
	if err := unix.FsconfigCreate(config); err != nil {
		return err
	}
	sysfs, err := unix.Fsmount(config, unix.FSMOUNT_CLOEXEC, 0)
	if err != nil {
		return err
	}
	defer unix.Close(sysfs)
	path := "class/net/" + device + "/gro_flush_timeout"
	fd, err := unix.Openat(sysfs, path, unix.O_WRONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	file := os.NewFile(uintptr(fd), path)
	_, err = file.WriteString(strconv.FormatInt(mergeWait.Nanoseconds(), 10))
	return errors.Join(err, file.Close())
}
