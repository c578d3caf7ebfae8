package sim

import (
	"math"
	"time"

	"acns/flowtable"
)

// sendDatagram sends one packet, and calls arrived if it does.
func (s *source) sendDatagram(key flowtable.Key, payload int, arrived stage) {
	s.datagrams++
	p := &packet{direction: s.Direction, to: arrived, data: true, sent: &transmission{at: s.now, serial: s.datagrams}}
	p.Key = key
	p.setPayload(uint32(payload))
	// It counts as lost in the second in which it was sent, until it has arrived.
	second := s.record.at(s.now)
	second.Sent, second.Lost = second.Sent+1, second.Lost+1
	s.send(p)
}

func (s *source) receiveDatagram(p *packet) {
	s.record.at(p.sent.at).Lost--
	s.record.at(s.now).Delivered += uint64(p.Length - p.HeaderLen)
}

// sendDatagrams begins a stream that heeds nothing.
func (s *source) sendDatagrams() {
	key, burst, arrived := s.newKey(), max(s.Burst, 1), stageFunc(s.receiveDatagram)
	interval := seconds(float64(s.Payload*burst) / float64(s.Rate))
	s.repeat(s.now, func() time.Duration {
		if s.stopped() {
			return 0
		}
		for range burst {
			s.sendDatagram(key, s.Payload, arrived)
		}
		return interval
	})
}

// A video call goes by what its receiver reports, as WebRTC's does. When the delay
// grows it backs off to a part of the rate that has arrived. It shrugs off a little loss, and otherwise creeps up.
const (
	videoPayload     = 1200
	videoLeast       = 150_000 / 8
	videoFrame       = time.Second / 30
	videoPace        = 2.5 // a frame is sent at this many times the rate
	videoReportEvery = 100 * time.Millisecond
	videoNoise       = 25 * time.Millisecond // is no queue to it
	videoOveruse     = 0.05                  // of growth in a second
	videoBackOff     = 0.85
	videoLossFrom    = 0.10
	videoHoldFrom    = 0.02
	videoGrowth      = 1.08 // in a second
)

type videoCall struct {
	*source
	rate       float64
	reportedAt time.Duration
	latest     int64 // the datagram that has arrived last
	// Since the latest report.
	sent, arrived  int
	waited, before time.Duration
}

func (s *source) sendVideo() {
	v, key := &videoCall{source: s, rate: float64(s.Rate)}, s.newKey()
	var owed float64
	var frameAt time.Duration
	s.repeat(s.now, func() time.Duration {
		if s.now >= frameAt {
			owed, frameAt = owed+v.rate*videoFrame.Seconds(), s.now+videoFrame
		}
		switch {
		case s.stopped():
			return 0
		case owed < videoPayload:
			return frameAt - s.now
		}
		owed -= videoPayload
		s.sendDatagram(key, videoPayload, v)
		return min(seconds(videoPayload/(videoPace*v.rate)), frameAt-s.now)
	})
	s.repeat(s.now+s.RTT, v.report)
}

func (v *videoCall) take(p *packet) {
	v.receiveDatagram(p)
	v.sent, v.latest = v.sent+int(p.sent.serial-v.latest), p.sent.serial
	v.arrived, v.waited = v.arrived+1, v.waited+p.waited
}

func (v *videoCall) report() time.Duration {
	const enough = 10 // packets, to tell a loss of a tenth
	if v.sent < enough {
		return videoReportEvery
	}
	loss, delay := 1-float64(v.arrived)/float64(v.sent), v.waited/time.Duration(max(v.arrived, 1))
	elapsed := (v.now - v.reportedAt).Seconds()
	factor := math.Pow(videoGrowth, elapsed)
	switch {
	case delay > videoNoise && delay > v.before+seconds(videoOveruse*elapsed):
		factor = min(videoBackOff*float64(v.arrived*videoPayload)/elapsed/v.rate, 1)
	case loss > videoLossFrom:
		factor = 1 - loss/2
	case loss > videoHoldFrom:
		factor = 1
	}
	if factor <= 1 {
		v.record.at(v.now).Curbed = true
	}
	v.timer(func() { v.rate = min(max(v.rate*factor, videoLeast), float64(v.Rate)) }).set(v.now + v.RTT/2)
	v.sent, v.arrived, v.waited, v.before, v.reportedAt = 0, 0, 0, delay, v.now
	return videoReportEvery
}
