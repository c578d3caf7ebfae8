package traffic

import (
	"bytes"
	"errors"
	"testing"
)

func TestVerify(t *testing.T) {
	const offset = 3*period - 100 // the chunk crosses the pattern's end
	good := bytes.Clone(streamAt(offset, chunk))
	if err := errors.Join(verify(offset, good), verify(offset+200, good[200:])); err != nil {
		t.Errorf("the stream differs with how it is cut: %v", err)
	}
	if err := verify(offset+1448, good); !errors.Is(err, ErrCorrupt) {
		t.Errorf("a missing segment gives %v", err)
	}
	good[chunk-1] ^= 1
	if err := verify(offset, good); !errors.Is(err, ErrCorrupt) {
		t.Errorf("a flipped bit gives %v", err)
	}
}
