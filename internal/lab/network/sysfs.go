package network

import (
	"errors"
	"fmt"
	"os"

	"golang.org/x/sys/unix"
)

// setDeviceFile writes one of a device's files in the sysfs of the thread's namespace.
// /sys shows the machine's, so it makes one that is mounted nowhere.
func setDeviceFile(device, name, value string) error {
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
	path := "class/net/" + device + "/" + name
	fd, err := unix.Openat(sysfs, path, unix.O_WRONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	file := os.NewFile(uintptr(fd), path)
	_, err = file.WriteString(value)
	return errors.Join(err, file.Close())
}
