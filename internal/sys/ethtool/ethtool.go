// Package ethtool reads and switches an interface's features, as `ethtool -k` and `-K`
// do. It uses the ioctl, which every kernel has.
package ethtool

import (
	"errors"
	"fmt"
	"slices"
	"unsafe"

	"golang.org/x/sys/unix"
)

const (
	featureNames   = 4   // ETH_SS_FEATURES
	featureNameLen = 32  // bytes, ETH_GSTRING_LEN
	maxFeatures    = 256 // four times as many as the kernel has
	blockFeatures  = 32  // a bit for each
	maxBlocks      = maxFeatures / blockFeatures
)

// ErrRefused says that an interface's driver keeps a feature as it is.
var ErrRefused = errors.New("the driver refuses")

// Command gives an interface a command, which the kernel may overwrite with its answer.
// fd is any socket of the interface's network namespace.
func Command[T any](fd int, device string, command *T) error {
	request := struct {
		name [unix.IFNAMSIZ]byte
		data unsafe.Pointer
		_    [24]byte // the rest of struct ifreq's union
	}{data: unsafe.Pointer(command)}
	copy(request.name[:unix.IFNAMSIZ-1], device)
	if _, _, errno := unix.Syscall(unix.SYS_IOCTL, uintptr(fd), unix.SIOCETHTOOL, uintptr(unsafe.Pointer(&request))); errno != 0 {
		return errno
	}
	return nil
}

// Feature is one of the features. It holds for all interfaces, but differs between kernels.
type Feature struct {
	block, bit uint32
	blocks     uint32 // that the kernel has
}

// Find asks the kernel, by way of any interface, for the feature of that name.
func Find(fd int, device, name string) (Feature, error) {
	list := struct {
		cmd, set, count uint32
		names           [maxFeatures][featureNameLen]byte
	}{cmd: unix.ETHTOOL_GSTRINGS, set: featureNames}
	if err := Command(fd, device, &list); err != nil {
		return Feature{}, err
	}
	var padded [featureNameLen]byte
	copy(padded[:], name)
	number := slices.Index(list.names[:list.count], padded)
	if number < 0 {
		return Feature{}, fmt.Errorf("this kernel lacks %s: %w", name, errors.ErrUnsupported)
	}
	return Feature{block: uint32(number / blockFeatures), bit: 1 << (number % blockFeatures), blocks: (list.count + blockFeatures - 1) / blockFeatures}, nil
}

// State is how a feature stands on an interface.
type State struct {
	On    bool
	Fixed bool // it cannot be switched
}

// Get reads the feature of an interface.
func (f Feature) Get(fd int, device string) (State, error) {
	answer := struct {
		cmd, count uint32
		blocks     [maxBlocks]struct{ switchable, wanted, active, neverChanged uint32 }
	}{cmd: unix.ETHTOOL_GFEATURES, count: f.blocks}
	err := Command(fd, device, &answer)
	b := answer.blocks[f.block]
	return State{On: b.active&f.bit != 0, Fixed: b.switchable&f.bit == 0}, err
}

// Set switches the feature of an interface, or leaves it as it was and fails.
func (f Feature) Set(fd int, device string, on bool) error {
	if err := f.want(fd, device, on); err != nil {
		return err
	}
	if now, err := f.Get(fd, device); err != nil || now.On == on {
		return err
	}
	// The kernel would keep the wish, and might grant it at any later change.
	return errors.Join(ErrRefused, f.want(fd, device, !on))
}

func (f Feature) want(fd int, device string, on bool) error {
	change := struct {
		cmd, count uint32
		blocks     [maxBlocks]struct{ changed, wanted uint32 }
	}{cmd: unix.ETHTOOL_SFEATURES, count: f.blocks}
	if change.blocks[f.block].changed = f.bit; on {
		change.blocks[f.block].wanted = f.bit
	}
	return Command(fd, device, &change)
}
