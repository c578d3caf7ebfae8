package scenario

import (
	"cmp"
	"errors"
	"fmt"
	"path/filepath"
	"strings"
	"time"

	"acns/config"
	"acns/internal/lab/capacity"
	"acns/internal/lab/network"
	"acns/marker"
)

// Modem makes a case a subscriber's line: the link itself is past the router,
// behind a FIFO, and the router shapes both directions on its WAN port.
type Modem struct {
	Down, Up Channel
	Buffer   time.Duration // what each FIFO holds at its channel's mean rate
	Framing  network.Framing
	Shaped   Shaping // for the channels that do not say
	Provider bool    // the line has a provider's hops beyond the modem
}

// Channel is one direction of a Modem.
type Channel struct {
	Rate    marker.Rate
	Changes []capacity.Step
	Outages Stalls
	// Generate names a kind of trace to make up, with Rate as its mean.
	Generate string
	Seed     uint64
	// Trace, if not nil, takes the place of Rate. It is averaged over Average.
	Trace   *capacity.Trace
	Average time.Duration
	Bursts  time.Duration // between deliveries; zero is none
	Shaped  Shaping
	// Buffer, if not zero, is the FIFO's bytes in place of the Modem's time. Bucket, if
	// not zero, is those of a token bucket, which has no FIFO but one of Buffer bytes.
	Buffer, Bucket uint32
}

// Shaping says what rate the router is given. At most one field is set.
type Shaping struct {
	Part float64 // of the channel's rate
	Rate marker.Rate
	Auto bool // acnsd finds the rate
	Off  bool // the router leaves the direction alone
}

// FarServer is a second server, behind a queue of its own.
type FarServer struct {
	Rate    marker.Rate // zero is no such server
	Buffer  time.Duration
	Polices bool // Buffer is a token bucket
}

var generators = map[string]func(marker.Rate, uint64) capacity.Schedule{"cellular": capacity.Cellular, "satellite": capacity.Satellite}

// HasModem reports whether the case is a subscriber's line.
func (c Case) HasModem() bool { return c.Modem.Down.given() || c.Modem.Up.given() }

func (ch Channel) given() bool { return ch.Rate > 0 || ch.Trace != nil }

// Channel returns one of the modem's directions.
func (m Modem) Channel(d Direction) Channel {
	if d == Download {
		return m.Down
	}
	return m.Up
}

// Capacity returns the channel's speed over time.
func (ch Channel) Capacity() capacity.Schedule {
	switch {
	case ch.Trace != nil:
		return ch.Trace.Schedule(ch.Average)
	case ch.Generate != "":
		return generators[ch.Generate](ch.Rate, ch.Seed)
	case ch.Outages != Stalls{}:
		return capacity.Schedule{Steps: []capacity.Step{{Rate: ch.Rate}, {At: ch.Outages.Every - ch.Outages.For}}, Period: ch.Outages.Every}
	}
	return capacity.Schedule{Steps: append([]capacity.Step{{Rate: ch.Rate}}, ch.Changes...)}
}

func (ch Channel) peakRate(run time.Duration) marker.Rate {
	var peak marker.Rate
	curve := ch.Capacity().Curve()
	for t := time.Duration(0); t < run; t += time.Second {
		peak = max(peak, curve.Mean(t, t+time.Second))
	}
	return peak
}

// MeanRate returns the mean capacity of one of the modem's directions over the run.
func (c Case) MeanRate(d Direction) marker.Rate {
	return c.Modem.Channel(d).Capacity().Curve().Mean(0, c.Duration)
}

// Shaping returns how the router shapes one of the modem's directions, with a
// part worked out to a rate.
func (c Case) Shaping(d Direction) Shaping {
	ch := c.Modem.Channel(d)
	s := cmp.Or(ch.Shaped, c.Modem.Shaped)
	switch {
	case c.Queue == FIFO:
		return Shaping{Off: true}
	case s.Part == 0:
		return s
	case ch.Trace != nil:
		return Shaping{Rate: marker.Rate(s.Part * float64(c.MeanRate(d)))}
	}
	return Shaping{Rate: marker.Rate(s.Part * float64(ch.Rate))}
}

// ErrNeedsRate is for a case that would have a shaper other than acnsd find its own rate.
var ErrNeedsRate = errors.New("needs a rate; give shaped one, or a percentage")

// NetworkModem returns one of the modem's directions as the network builds it.
func (c Case) NetworkModem(d Direction) *network.Modem {
	ch := c.Modem.Channel(d)
	m := &network.Modem{
		Capacity: ch.Capacity(), Buffer: cmp.Or(ch.Bucket, ch.Buffer, bufferBytes(c.MeanRate(d), c.Modem.Buffer)),
		Polices: ch.Bucket > 0, Framing: c.Modem.Framing, Bursts: ch.Bursts, AfterDelay: d == Download,
	}
	if m.Polices {
		m.Waiting = ch.Buffer
	}
	return m
}

// Queue returns the far server's queue, or nil if there is no such server.
func (f FarServer) Queue() *network.Modem {
	if f.Rate == 0 {
		return nil
	}
	return &network.Modem{Capacity: capacity.Steady(f.Rate), Buffer: bufferBytes(f.Rate, f.Buffer), Polices: f.Polices}
}

func bufferBytes(rate marker.Rate, length time.Duration) uint32 {
	const least, most = 3600, 1 << 30 // two frames in any framing; 1 GiB
	return uint32(min(max(float64(rate)*length.Seconds(), least), most))
}

func (m *Modem) fields() fields {
	return fields{
		"down":     m.Down.decode,
		"up":       m.Up.decode,
		"buffer":   bufferTime(&m.Buffer),
		"framing":  framing(&m.Framing),
		"shaped":   scalar(&m.Shaped, parseShaping),
		"provider": boolean(&m.Provider),
	}
}

func (f *FarServer) fields() fields {
	return fields{"rate": rate(&f.Rate), "buffer": bufferTime(&f.Buffer), "polices": boolean(&f.Polices)}
}

func bufferTime(to *time.Duration) decoder {
	return bounded(to, config.ParseDuration, time.Millisecond, 10*time.Second, "1ms to 10s")
}

func framing(to *network.Framing) decoder {
	const plain = "plain"
	return func(v value) error {
		err := oneOf(to, plain, network.DOCSIS, network.PPPoEPTM, network.PPPoEATM)(v)
		if *to == plain {
			*to = ""
		}
		return err
	}
}

// decode reads a channel's keys. A lone rate makes it a steady one.
func (ch *Channel) decode(v value) error {
	if v.isScalar() {
		ch.Changes, ch.Outages, ch.Generate, ch.Trace = nil, Stalls{}, "", nil
		return rate(&ch.Rate)(v)
	}
	return ch.fields().decode(v)
}

func (ch *Channel) fields() fields {
	return fields{
		"rate":     rate(&ch.Rate),
		"changes":  list(&ch.Changes, capacityStep),
		"outages":  ch.Outages.decode,
		"generate": oneOf(&ch.Generate, "cellular", "satellite"),
		"seed":     bounded(&ch.Seed, parseCount, 0, 1<<30, "0 to 1073741824"),
		"trace":    trace(&ch.Trace),
		"average":  bounded(&ch.Average, config.ParseDuration, time.Millisecond, time.Minute, "1ms to 1m"),
		"bursts":   bounded(&ch.Bursts, config.ParseDuration, 0, time.Second, "at most 1s"),
		"shaped":   scalar(&ch.Shaped, parseShaping),
		"buffer":   bufferSize(&ch.Buffer),
		"bucket":   bufferSize(&ch.Bucket),
	}
}

// trace reads the file that a value names, from beside the scenario's own.
func trace(to **capacity.Trace) decoder {
	return func(v value) error {
		return scalar(to, func(path string) (*capacity.Trace, error) {
			if !filepath.IsAbs(path) {
				path = filepath.Join(v.dir, path)
			}
			return capacity.LoadTrace(path)
		})(v)
	}
}

func capacityStep(s *capacity.Step) decoder {
	return func(v value) error {
		var outage bool
		rateOrOff := func(v value) error {
			if outage = v.isScalar() && strings.EqualFold(v.node.Value, "off"); outage {
				return nil
			}
			return rate(&s.Rate)(v)
		}
		if err := (fields{"at": duration(&s.At), "rate": rateOrOff}).decode(v); err != nil {
			return err
		}
		if s.At == 0 || s.Rate == 0 && !outage {
			return v.fail("a change needs both keys, as in {at: 5s, rate: 5mbit}, or {at: 5s, rate: off} for an outage")
		}
		return nil
	}
}

func parseShaping(text string) (Shaping, error) {
	switch word := strings.ToLower(text); {
	case word == "auto":
		return Shaping{Auto: true}, nil
	case word == "off":
		return Shaping{Off: true}, nil
	case strings.HasSuffix(word, "%"):
		if part, err := parsePercent(word); err == nil && part >= 0.01 && part <= 10 {
			return Shaping{Part: part}, nil
		}
	default:
		if rate, err := config.ParseRate(text); err == nil && rate > 0 {
			return Shaping{Rate: rate}, nil
		}
	}
	return Shaping{}, fmt.Errorf("%q will not do; write a part of the modem's rate from 1%% to 1000%%, a rate such as 32mbit, auto or off", text)
}

func (c Case) validateModem() error {
	l, usual := c.Link, defaultCase().Link
	switch {
	case !c.Modem.Down.given() || !c.Modem.Up.given():
		return errors.New("a modem needs both directions, as in modem: {down: 50mbit, up: 20mbit}")
	case l.Rate != usual.Rate || l.Buffer != usual.Buffer || l.Shaper != usual.Shaper || l.SecondRate > 0 || l.Beyond != "":
		return errors.New("the modem is the bottleneck; remove rate, buffer, shaper, second_rate and beyond from link")
	}
	for _, change := range l.Changes {
		if change.Rate > 0 {
			return errors.New("the modem is the bottleneck; put the changes of the rate under its down or up")
		}
	}
	for _, d := range []Direction{Download, Upload} {
		if err := c.validateChannel(d); err != nil {
			return fmt.Errorf("the modem's %s: %w", d, err)
		}
	}
	return nil
}

func (c Case) validateChannel(d Direction) error {
	ch := c.Modem.Channel(d)
	var times []time.Duration
	for _, change := range ch.Changes {
		times = append(times, change.At)
	}
	if err := c.validateChanges(times); err != nil {
		return err
	}
	switch {
	case len(ch.Changes) > 0 && (ch.Trace != nil || ch.Generate != ""):
		return errors.New("changes do not go with a trace")
	case ch.Outages != Stalls{} && (len(ch.Changes) > 0 || ch.Trace != nil || ch.Generate != ""):
		return errors.New("outages do not go with changes or a trace")
	case c.MeanRate(d) == 0:
		return fmt.Errorf("the trace carries nothing in the run's %v", c.Duration)
	case c.Shaping(d).Auto && c.Queue != ACNS:
		return fmt.Errorf("%s %w", c.Queue, ErrNeedsRate)
	}
	return nil
}
