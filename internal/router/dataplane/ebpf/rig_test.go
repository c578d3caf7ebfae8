package ebpf

import (
	"encoding/binary"
	"net/netip"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"go.uber.org/goleak"
	"golang.org/x/sys/unix"

	"acns/config"
	"acns/internal/lab/packettest"
	"acns/internal/lab/roottest"
	"acns/internal/router/dataplane"
	"acns/internal/router/dataplane/packet"
	"acns/marker"
	"acns/protocol"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const (
	ms          = time.Millisecond
	mbit        = marker.Rate(125_000)
	ethernetLen = 14
	fullFrame   = 1514
)

var (
	ethernet = dataplane.Device{MTU: 1500, HeaderLen: ethernetLen}
	request  = protocol.Data{ECN: protocol.ECT0, CMT: true}
)

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func testConfig() config.Router { return config.Router{Law: marker.DefaultParams(), MaxFlows: 1024} }

// bulk returns a full request of flow number n, of which there are 2^24.
func bulk(n int) packettest.Spec {
	return packettest.Spec{
		Src:      netip.AddrPortFrom(netip.AddrFrom4([4]byte{10, byte(n >> 16), byte(n >> 8), byte(n)}), 40000),
		Dst:      netip.MustParseAddrPort("192.0.2.1:443"),
		Protocol: packet.TCP, Flags: protocol.ACK, Bits: request, Payload: 1448,
	}
}

// skb is struct __sk_buff, with the fields that a test run may set.
type skb struct {
	_        [2]uint32
	Mark     uint32
	_        [5]uint32
	Priority uint32
	_        [3]uint32
	CB       [5]uint32
	_        [27]uint32
	GSOSize  uint32
	_        [3]uint32
}

// rig runs the program that ships on packets and times of the test's choosing.
type rig struct {
	*filter
	t   testing.TB
	now time.Duration
	skb skb
}

func newRig(t testing.TB, cfg config.Router, b config.Bottleneck) *rig {
	t.Helper()
	roottest.Require(t)
	r := &rig{t: t, now: time.Hour}
	var err error
	r.filter, err = open(cfg, b, clock{now: func() time.Duration { return r.now }, scripted: true})
	must(t, err)
	t.Cleanup(func() { must(t, r.Close()) })
	must(t, r.channel.setDevice(ethernet))
	return r
}

// setQueue makes the next packet find exactly q.
func (r *rig) setQueue(q marker.Queue) {
	r.t.Helper()
	s, err := r.channel.state()
	must(r.t, err)
	to := &r.channel.control.Orders.Reading
	to.Began, to.Ended, to.Passed = int64(r.now), int64(r.now), s.Backlog.Passed
	to.Rate, to.Limit, to.Least, to.Most = uint64(q.Rate), q.Limit, int64(q.Backlog), int64(q.Backlog)
	to.Level, to.Target = uint64(q.Level), int64(q.Target)
	must(r.t, r.channel.publish())
}

func frameOf(ip []byte) []byte {
	kind := uint16(unix.ETH_P_IP)
	if ip[0]>>4 == 6 {
		kind = unix.ETH_P_IPV6
	}
	return append(binary.BigEndian.AppendUint16(make([]byte, 12, ethernetLen+len(ip)), kind), ip...)
}

// sendFrame returns the frame as the program leaves it, or nil if it is dropped.
func (r *rig) sendFrame(frame []byte) []byte {
	r.t.Helper()
	const next, drop = 1<<32 - 1, 2
	r.skb.CB[0], r.skb.CB[1] = uint32(r.now>>32), uint32(r.now)
	run := ebpf.RunOptions{Data: frame, DataOut: make([]byte, len(frame)), Context: &r.skb}
	verdict, err := r.program.AcnsGovern.Run(&run)
	must(r.t, err)
	if verdict == drop {
		return nil
	}
	if verdict != next {
		r.t.Fatalf("the verdict is %d", verdict)
	}
	return run.DataOut
}

// send is sendFrame for an IP packet.
func (r *rig) send(ip []byte) []byte {
	r.t.Helper()
	if out := r.sendFrame(frameOf(ip)); out != nil {
		return out[ethernetLen:]
	}
	return nil
}
