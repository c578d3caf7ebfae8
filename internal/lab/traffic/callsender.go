package traffic

import (
	"encoding/binary"
	"errors"
	"fmt"
	"time"

	"github.com/pion/interceptor"
	"github.com/pion/interceptor/pkg/gcc"
	"github.com/pion/rtcp"
	"github.com/pion/rtp"

	"acns/internal/lab/media"
	"acns/marker"
)

const (
	// MinCallRate is 100 kbit/s, below which pion's answer to loss never goes.
	MinCallRate marker.Rate = 12_500
	// MaxCallRate is 8 Mbit/s. pion remembers 250 packets, which then last for 300 ms, and
	// it takes feedback that comes later for loss.
	MaxCallRate marker.Rate = 1_000_000
	// firstCallRate is 1 Mbit/s. A browser starts lower, and probes its way up within a
	// second. pion only adds 8% a second, so from here it takes 12 s to 2.5 Mbit/s.
	firstCallRate marker.Rate = 125_000
)

// What the two ends of a real call would have negotiated.
const (
	videoSSRC, receiverSSRC = 1, 2
	videoPayloadType        = 96
	videoClockHz            = 90_000
	transportCCID           = 1
	transportCCURI          = "http://www.ietf.org/id/draft-holmer-rmcat-transport-wide-cc-extensions-01"
)

// videoSender is the camera's end of a call.
type videoSender struct {
	end     *callEnd
	encoder *media.Encoder
	control *gcc.SendSideBWE
	pacer   interceptor.RTPWriter
	heard   uint16 // the latest packet that the feedback has covered
}

// sendVideo runs until the end's socket is closed.
func sendVideo(end *callEnd, cfg VideoCall) error {
	bits := func(r marker.Rate) int { return 8 * int(r) }
	control, err := gcc.NewSendSideBWE(
		gcc.SendSideBWEInitialBitrate(bits(min(firstCallRate, cfg.Rate))),
		gcc.SendSideBWEMinBitrate(bits(MinCallRate)), gcc.SendSideBWEMaxBitrate(bits(cfg.Rate)))
	if err != nil {
		return err
	}
	s := &videoSender{end: end, encoder: media.NewEncoder(uint64(cfg.Port)), control: control}
	stream := &interceptor.StreamInfo{SSRC: videoSSRC, RTPHeaderExtensions: []interceptor.RTPHeaderExtension{{URI: transportCCURI, ID: transportCCID}}}
	s.pacer = control.AddStream(stream, interceptor.RTPWriterFunc(s.transmit))
	return errors.Join(end.serve(s.takeFeedback, media.FrameInterval, s.capture), control.Close())
}

func (s *videoSender) capture(now time.Duration) error {
	if s.end.peer.Load() == nil {
		return nil
	}
	for _, piece := range s.encoder.Encode(now, marker.Rate(s.control.GetTargetBitrate()/8)) {
		if err := s.enqueue(piece); err != nil {
			return err
		}
	}
	return nil
}

// enqueue hands the pacer a packet whose payload is the piece's own fields, and then the
// stream that all transfers send.
func (s *videoSender) enqueue(p media.Piece) error {
	header := rtp.Header{
		Version: 2, PayloadType: videoPayloadType, SSRC: videoSSRC, SequenceNumber: uint16(p.Number),
		Timestamp: uint32(p.Captured.Milliseconds() * (videoClockHz / 1000)), Marker: p.Index+1 == p.OfMany,
	}
	payload, err := binary.Append(nil, binary.BigEndian, p)
	if err = errors.Join(err, header.SetExtension(transportCCID, binary.BigEndian.AppendUint16(nil, uint16(p.Packet)))); err != nil {
		return err
	}
	payload = append(payload, streamAt(int64(p.Number), max(0, int(p.Bytes)-len(payload)))...)
	_, err = s.pacer.Write(&header, payload, nil)
	return err
}

// parsePiece reads what enqueue wrote, and checks its bytes.
func parsePiece(datagram []byte) (p media.Piece, err error) {
	var packet rtp.Packet
	var n int
	if err = packet.Unmarshal(datagram); err == nil {
		n, err = binary.Decode(packet.Payload, binary.BigEndian, &p)
	}
	if err != nil {
		return p, fmt.Errorf("%w: %w", ErrCorrupt, err)
	}
	return p, verify(int64(p.Number), packet.Payload[n:])
}

// transmit is called by the pacer, from its own goroutine.
func (s *videoSender) transmit(header *rtp.Header, payload []byte, _ interceptor.Attributes) (int, error) {
	packet, err := (&rtp.Packet{Header: *header, Payload: payload}).Marshal()
	if err == nil {
		s.end.send(packet)
	}
	return len(packet), err
}

func (s *videoSender) takeFeedback(_ time.Duration, datagram []byte) error {
	reports, err := rtcp.Unmarshal(datagram)
	if err != nil {
		return fmt.Errorf("%w: %w", ErrCorrupt, err)
	}
	for _, report := range reports {
		switch r := report.(type) {
		case *rtcp.TransportLayerCC:
			s.heard = r.BaseSequenceNumber + r.PacketStatusCount - 1
		case *rtcp.PictureLossIndication:
			s.encoder.WantKey()
		case *rtcp.TransportLayerNack:
			err = errors.Join(err, s.repair(r.Nacks))
		}
	}
	return errors.Join(err, s.control.WriteRTCP(reports, nil))
}

func (s *videoSender) repair(requests []rtcp.NackPair) (err error) {
	for _, request := range requests {
		for _, missed := range request.PacketList() {
			if piece, ok := s.encoder.Repair(missed, s.heard); ok {
				err = errors.Join(err, s.enqueue(piece))
			}
		}
	}
	return err
}
