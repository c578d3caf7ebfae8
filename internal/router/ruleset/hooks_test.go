package ruleset

import (
	"bytes"
	"testing"

	"github.com/google/nftables"
	"github.com/mdlayher/netlink"

	"acns/internal/sys/nlsock"
)

func flowtableMessage(tb testing.TB) []byte {
	tb.Helper()
	ae := netlink.NewAttributeEncoder()
	ae.String(nftables.NFTA_FLOWTABLE_TABLE, "fw4")
	ae.String(nftables.NFTA_FLOWTABLE_NAME, "ft")
	ae.Bytes(nftables.NFTA_FLOWTABLE_FLAGS, []byte{0, 0, 0, 1})
	ae.Nested(nftables.NFTA_FLOWTABLE_HOOK, func(ae *netlink.AttributeEncoder) error {
		ae.Nested(flowtableDevices, func(ae *netlink.AttributeEncoder) error {
			ae.String(deviceName, "eth0")
			ae.String(devicePrefix, "lan")
			return nil
		})
		return nil
	})
	body, err := ae.Encode()
	if err != nil {
		tb.Fatal(err)
	}
	return body
}

func TestParseFlowtable(t *testing.T) {
	f := parseFlowtable(flowtableMessage(t))
	if f.Name != "fw4/ft" || !f.Hardware || !f.Devices.Include("eth0") || !f.Devices.Include("lan2") || f.Devices.Include("eth0.2") {
		t.Errorf("got %+v", f)
	}
}

func FuzzAttribute(f *testing.F) {
	f.Add(flowtableMessage(f))
	f.Add(flowtableMessage(f)[:9])
	f.Fuzz(func(t *testing.T, body []byte) {
		parseFlowtable(body)
		if value := nlsock.Attribute(body, attrTable); !bytes.Contains(body, value) {
			t.Errorf("%x is not part of the message", value)
		}
	})
}
