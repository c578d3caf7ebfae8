package network

import (
	"testing"
	"time"

	"acns/internal/lab/frame"
	"acns/internal/lab/frame/frametest"
	"acns/protocol"
)

func TestMeddlers(t *testing.T) {
	const offer, echo = protocol.SYN | protocol.CWR | protocol.ECE | protocol.TCPCMT, protocol.ACK | protocol.ECE | protocol.TCPCMT
	request := protocol.Data{ECN: protocol.ECT0, CMT: true}
	type segment struct {
		bits  protocol.Data
		flags protocol.TCPFlags
	}
	for _, test := range []struct {
		name    string
		meddler Meddler
		in      segment
		out     *segment // nil is dropped
	}{
		{"clear ECN", ClearECN(), segment{request, echo}, &segment{protocol.Data{CMT: true}, echo}},
		{"clear IP-CMT", ClearIPCMT(), segment{request, echo}, &segment{protocol.Data{ECN: protocol.ECT0}, echo}},
		{"clear TCP-CMT", ClearTCPCMT(), segment{request, echo}, &segment{request, protocol.ACK | protocol.ECE}},
		{"drop an offer", DropSYN(), segment{flags: offer}, nil},
		{"spare a plain SYN", DropSYN(), segment{flags: protocol.SYN}, &segment{flags: protocol.SYN}},
		{"spare data", DropSYN(), segment{request, echo}, &segment{request, echo}},
		{"drop a request", DropData(), segment{request, protocol.ACK}, nil},
		{"drop an echo", DropData(), segment{flags: echo}, nil},
		{"spare an offer", DropData(), segment{flags: offer}, &segment{flags: offer}},
	} {
		for _, ipv6 := range []bool{false, true} {
			data := frametest.Segment{IPv6: ipv6, Bits: test.in.bits, Flags: test.in.flags}.Bytes()
			passed := test.meddler(0, data)
			f, _ := frame.Parse(data)
			if got := (segment{f.Bits(), f.Flags() &^ protocol.IPv6CMT}); passed != (test.out != nil) || passed && got != *test.out {
				t.Errorf("%s, IPv6 %v: passed %v as %+v, want %+v", test.name, ipv6, passed, got, test.out)
			}
		}
	}
}

func TestPolicePassesItsRateAndOneBucket(t *testing.T) {
	police, passed := Police(100_000, 5000), 0
	for now := time.Duration(0); now <= time.Second; now += ms {
		if police(now, make([]byte, 1000)) {
			passed++
		}
	}
	if passed != 105 {
		t.Errorf("passed %d frames, want 105", passed)
	}
}

func TestMarkCEFollowsTheQueue(t *testing.T) {
	capable := frametest.Segment{Bits: protocol.Data{ECN: protocol.ECT0}, Payload: 934} // 1000 bytes: 1 ms
	mark := MarkCE(1_000_000, 2*ms, 5000)
	send := func(now time.Duration, s frametest.Segment) byte {
		data := s.Bytes()
		if !mark(now, data) {
			return 'x'
		}
		f, _ := frame.Parse(data)
		return "n?eC"[f.Bits().ECN]
	}
	got := []byte{
		send(0, capable), send(0, capable), send(0, capable), send(0, capable), send(0, frametest.Segment{}), send(0, capable), send(0, capable),
		send(4*ms, capable),
	}
	if want := "eeeCxCxe"; string(got) != want {
		t.Errorf("got %s, want %s (e untouched, C marked, x dropped)", got, want)
	}
}

func TestSysctlsOfTheMachineAreRefused(t *testing.T) {
	for _, key := range []string{"kernel.hostname", "net/../kernel/hostname"} {
		if path, err := sysctlPath(key); err == nil {
			t.Errorf("%s gives %s, want an error", key, path)
		}
	}
}
