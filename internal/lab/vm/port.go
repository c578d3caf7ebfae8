package vm

import (
	"bufio"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"math"
	"slices"
	"sync"
)

// The guest speaks to the host over its second serial port, in frames of one
// byte for the kind, two for the length, and the payload. The kernel's own
// messages go to the first port, and so cannot tear a frame.
type frameKind byte

const (
	frameStdout frameKind = iota + 1
	frameStderr
	frameExit    // one byte: the program's status
	frameFailure // text: why the program could not be run
)

var errNoStatus = errors.New("the virtual machine stopped before its program had ended")

// framer writes whole frames for several goroutines.
type framer struct {
	mu   sync.Mutex
	port io.Writer
}

func (f *framer) send(kind frameKind, payload []byte) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	for part := range slices.Chunk(payload, math.MaxUint16) {
		frame := binary.BigEndian.AppendUint16([]byte{byte(kind)}, uint16(len(part)))
		if _, err := f.port.Write(append(frame, part...)); err != nil {
			return err
		}
	}
	return nil
}

// stream is one of the program's outputs.
type stream struct {
	framer *framer
	kind   frameKind
}

func (s stream) Write(p []byte) (int, error) {
	if err := s.framer.send(s.kind, p); err != nil {
		return 0, err
	}
	return len(p), nil
}

// relay hands the guest's frames to stdout and stderr until the program's exit
// status arrives.
func relay(port io.Reader, stdout, stderr io.Writer) (status int, err error) {
	r := bufio.NewReader(port)
	for {
		var head [3]byte
		if _, err := io.ReadFull(r, head[:]); err != nil {
			return 0, errNoStatus
		}
		payload := make([]byte, binary.BigEndian.Uint16(head[1:]))
		if _, err := io.ReadFull(r, payload); err != nil {
			return 0, errNoStatus
		}
		switch kind := frameKind(head[0]); {
		case kind == frameStdout:
			_, err = stdout.Write(payload)
		case kind == frameStderr:
			_, err = stderr.Write(payload)
		case kind == frameExit && len(payload) == 1:
			return int(payload[0]), nil
		case kind == frameFailure:
			err = fmt.Errorf("in the virtual machine: %s", payload)
		default:
			err = fmt.Errorf("the virtual machine sent a bad frame: kind %d, %d bytes", kind, len(payload))
		}
		if err != nil {
			return 0, err
		}
	}
}
