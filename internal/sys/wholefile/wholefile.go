// Package wholefile writes files that a crash leaves either old or new.
package wholefile

import (
	"errors"
	"os"
)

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
