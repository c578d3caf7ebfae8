package traffic

import (
	"context"
	"errors"
	"net"
	"net/netip"
	"os"
	"sync/atomic"
	"time"

	"github.com/pion/interceptor/pkg/twcc"
	"github.com/pion/rtcp"
	"golang.org/x/sync/errgroup"

	"acns/internal/lab/media"
	"acns/marker"
)

// feedbackEvery is how often the receiver of a call reports. Browsers do so every 50 to
// 250 ms, and most often at the rates of a good picture.
const feedbackEvery = 50 * time.Millisecond

// VideoCall describes one direction of a WebRTC video call: RTP whose rate pion's Google
// Congestion Control sets, from transport-wide feedback. It has no sound and no encryption.
type VideoCall struct {
	Ends
	Rate marker.Rate // the highest of the picture, from MinCallRate to MaxCallRate
}

// Call is a running VideoCall. Received counts the bytes of its frames.
type Call struct {
	job
	decoder media.Decoder // the receiver's own until the call is done
}

// StartCall starts a call. The end of ctx ends it.
func StartCall(ctx context.Context, cfg VideoCall) (*Call, error) {
	clientSocket, serverSocket, err := openUDP(ctx, &cfg.Ends)
	if err != nil {
		return nil, err
	}
	c := new(Call)
	c.start(ctx, func(ctx context.Context) error {
		from, to := &callEnd{socket: clientSocket, began: c.began}, &callEnd{socket: serverSocket, began: c.began}
		from.peer.Store(new(cfg.serverAddr()))
		if cfg.Download {
			from, to = to, from
		}
		group, ctx := errgroup.WithContext(ctx)
		group.Go(func() error { return sendVideo(from, cfg) })
		group.Go(func() error { return c.receive(to) })
		<-ctx.Done()
		c.elapsed = time.Since(c.began)
		return errors.Join(clientSocket.Close(), serverSocket.Close(), group.Wait())
	})
	return c, nil
}

// receive takes the frames, and tells the sender when each packet came and which it misses.
func (c *Call) receive(end *callEnd) error {
	arrivals := twcc.NewRecorder(receiverSSRC)
	report := func(now time.Duration) error {
		// The first reports are empty, and open any NAT for a download.
		reports := append([]rtcp.Packet{&rtcp.ReceiverReport{SSRC: receiverSSRC}}, arrivals.BuildFeedbackPacket()...)
		if missing := c.decoder.Missing(); len(missing) > 0 {
			reports = append(reports, &rtcp.TransportLayerNack{SenderSSRC: receiverSSRC, MediaSSRC: videoSSRC, Nacks: rtcp.NackPairsFromSequenceNumbers(missing)})
		}
		if c.decoder.AskForKey(now) {
			reports = append(reports, &rtcp.PictureLossIndication{SenderSSRC: receiverSSRC, MediaSSRC: videoSSRC})
		}
		packet, err := rtcp.Marshal(reports)
		if err == nil {
			end.send(packet)
		}
		return err
	}
	var expected uint32 // the next packet
	take := func(at time.Duration, packet []byte) error {
		piece, err := parsePiece(packet)
		if err != nil {
			return err
		}
		arrivals.Record(videoSSRC, uint16(piece.Packet), at.Microseconds())
		if c.decoder.Receive(at, piece) {
			c.received.Add(int64(piece.Bytes))
		}
		gap := piece.Packet > expected
		if expected = max(expected, piece.Packet+1); gap {
			return report(at) // a browser asks for a lost packet at once
		}
		return nil
	}
	return end.serve(take, feedbackEvery, report)
}

// Info is empty, since a call has neither a window nor segments.
func (*Call) Info() Info { return Info{} }

// Picture waits for the call to end, and returns what was shown from a time on.
func (c *Call) Picture(from time.Time) media.Picture { return c.decoder.Picture(c.since(from)) }

// Packets waits for the call to end, and returns how many were due from a time on, and
// how many of those were lost.
func (c *Call) Packets(from time.Time) (due, lost int64) { return c.decoder.Packets(c.since(from)) }

// callEnd is the socket of one end of a call. Its times count from began.
type callEnd struct {
	socket *net.UDPConn
	began  time.Time
	peer   atomic.Pointer[netip.AddrPort] // the server learns it from the first packet
}

func (e *callEnd) send(packet []byte) {
	if peer := e.peer.Load(); peer != nil {
		_, _ = e.socket.WriteToUDPAddrPort(packet, *peer) // a refused datagram counts as lost
	}
}

// serve hands over each packet with its kernel's timestamp, and calls tick at an interval,
// until one of them fails or the socket is closed. Ticks that a stall passed are left out.
func (e *callEnd) serve(take func(at time.Duration, packet []byte) error, interval time.Duration, tick func(now time.Duration) error) error {
	buf, oob := make([]byte, chunk), make([]byte, 64)
	err := e.socket.SetReadDeadline(e.began)
	for err == nil {
		n, oobn, _, peer, readErr := e.socket.ReadMsgUDPAddrPort(buf, oob)
		switch {
		case readErr == nil:
			e.peer.CompareAndSwap(nil, &peer)
			err = take(arrivalTime(oob[:oobn]).Sub(e.began), buf[:n])
		case errors.Is(readErr, os.ErrDeadlineExceeded):
			now := time.Since(e.began)
			err = errors.Join(tick(now), e.socket.SetReadDeadline(e.began.Add(now.Truncate(interval)+interval)))
		default:
			err = readErr
		}
	}
	return err
}
