package nlsock

import (
	"bytes"
	"errors"
	"testing"

	"github.com/mdlayher/netlink"
	"golang.org/x/sys/unix"
)

func TestARequestIsWhatTheLibraryWouldWrite(t *testing.T) {
	var r Request
	r.Message(1, 0, nil)
	r.Message(7, unix.NLM_F_DUMP, []byte{1, 2, 3, 4})
	r.Nest(2, func() {
		r.Text(3, "wan0")
		r.Attribute(4, []byte{9})
	})
	ae := netlink.NewAttributeEncoder()
	ae.Nested(2, func(ae *netlink.AttributeEncoder) error {
		ae.String(3, "wan0")
		ae.Uint8(4, 9)
		return nil
	})
	attributes, err := ae.Encode()
	if err != nil {
		t.Fatal(err)
	}
	body := append([]byte{1, 2, 3, 4}, attributes...)
	header := netlink.Header{Length: uint32(unix.NLMSG_HDRLEN + len(body)), Type: 7, Flags: netlink.Request | netlink.Dump, Sequence: Sequence}
	want, err := netlink.Message{Header: header, Data: body}.MarshalBinary()
	if got := r.buf[unix.NLMSG_HDRLEN:]; err != nil || !bytes.Equal(got, want) {
		t.Errorf("wrote\n%x, want\n%x (%v)", got, want, err)
	}
	if got := Attribute(Attribute(attributes, 2), 4); !bytes.Equal(got, []byte{9}) {
		t.Errorf("read %x", got)
	}
}

func TestARefusalLeavesTheSocketFitAndADumpAllocatesNothing(t *testing.T) {
	s, err := Open(unix.NETLINK_ROUTE)
	if err != nil {
		t.Fatal(err)
	}
	defer s.Close()
	var link [unix.SizeofIfInfomsg]byte
	native.PutUint32(link[4:], 1<<30)
	s.Message(unix.RTM_GETLINK, 0, link[:])
	if err := s.Command(); !errors.Is(err, unix.ENODEV) {
		t.Errorf("asking for a link that is absent gives %v", err)
	}
	clear(link[:])
	var links int
	if n := testing.AllocsPerRun(10, func() {
		s.Message(unix.RTM_GETLINK, unix.NLM_F_DUMP, link[:])
		err = s.Exchange(func(uint16, []byte) { links++ })
	}); n != 0 || err != nil || links < 10 {
		t.Errorf("%v allocations for each dump, %d links in all, and the error %v", n, links, err)
	}
}

// Nothing makes a reader panic, or yield what is not in its input.
func FuzzReply(f *testing.F) {
	var r Request
	r.Message(unix.NLMSG_ERROR, unix.NLM_F_ACK_TLVS, bytes.Repeat([]byte{0xff}, 20))
	r.Text(unix.NLMSGERR_ATTR_MSG, "no")
	f.Add(r.buf)
	f.Add(r.buf[:21])
	f.Fuzz(func(t *testing.T, datagram []byte) {
		for h, body := range messages(datagram) {
			_ = outcome(h, body)
			for _, value := range Attributes(body) {
				if !bytes.Contains(datagram, value) {
					t.Errorf("%x is not part of the datagram", value)
				}
			}
		}
	})
}
