// Package wholefile writes files that a crash leaves either old or new, and reads them back.
package wholefile

import (
	"errors"
	"fmt"
	"io"
	"os"
	"syscall"
)

// maxSize is over the handshakes of the largest table.
const maxSize = 256 << 20

// Read returns what Write has left. Whatever else has taken its place, such as a link
// or a pipe, is an error.
func Read(path string) ([]byte, error) {
	f, err := os.OpenFile(path, os.O_RDONLY|syscall.O_NOFOLLOW|syscall.O_NONBLOCK, 0)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	info, err := f.Stat()
	if err != nil {
		return nil, err
	}
	if !info.Mode().IsRegular() || info.Size() > maxSize {
		return nil, fmt.Errorf("%s is not a plain file of under %d MB", path, maxSize>>20)
	}
	data := make([]byte, info.Size())
	_, err = io.ReadFull(f, data)
	return data, err
}

// Write replaces a file with one that only its owner can read. It follows no link.
func Write(path string, data []byte) error {
	_ = os.Remove(path + ".new") // a crash may have left it; if it stays, the next line fails
	f, err := os.OpenFile(path+".new", os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return err
	}
	_, err = f.Write(data)
	if err = errors.Join(err, f.Close()); err == nil {
		err = os.Rename(f.Name(), path)
	}
	if err != nil {
		return errors.Join(err, os.Remove(f.Name()))
	}
	return nil
}
