package scenario

import (
	"cmp"
	"errors"
	"fmt"
	"maps"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"

	"acns/config"
	"acns/internal/lab/traffic"
	"acns/internal/sys/yamlfile"
	"acns/marker"
)

// Parse reads a scenario. File names it in errors, and gives its default name.
func Parse(file string, data []byte) (*Scenario, error) {
	s, err := parse(file, data)
	if placed, ok := errors.AsType[*config.Error](err); ok {
		placed.File = file
		return nil, placed
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", file, err)
	}
	return s, nil
}

func document(data []byte) (value, error) {
	node, wrong := yamlfile.Parse(data)
	switch {
	case wrong != nil:
		return value{}, &config.Error{Line: wrong.Line, Key: wrong.Key, Message: wrong.Message}
	case node == nil:
		return value{}, errors.New("the file is empty; 'acnslab show one-flow' prints an example")
	}
	root := value{node: node}
	// The version comes first, since another version may have other keys.
	for _, pair := range yamlfile.Pairs(node) {
		if pair.Name == "version" {
			if pair.Value.Value != strconv.Itoa(Version) {
				return root, root.child(pair.Value, "version").fail("this acnslab reads version %d, not %q", Version, pair.Value.Value)
			}
			return root, nil
		}
	}
	return root, root.fail("the version is missing; start the file with 'version: %d'", Version)
}

func parse(file string, data []byte) (*Scenario, error) {
	root, err := document(data)
	if err != nil {
		return nil, err
	}
	root.dir = filepath.Dir(file)
	s := &Scenario{Name: strings.TrimSuffix(filepath.Base(file), filepath.Ext(file))}
	base := defaultCase()
	var cases, targets []value
	top := base.fields()
	top["version"] = func(value) error { return nil }
	top["name"], top["description"] = label(&s.Name), text(&s.Description)
	top["cases"], top["targets"] = list(&cases, keep), list(&targets, keep)
	if err := top.decode(root); err != nil {
		return nil, err
	}

	if len(cases) == 0 {
		base.Name = string(base.Queue)
		if err := s.addCase(base, root); err != nil {
			return nil, err
		}
	}
	for _, v := range cases {
		c := base // decoders replace slices whole, so cases share nothing that changes
		if err := c.fields().decode(v); err != nil {
			return nil, err
		}
		if err := s.addCase(c, v); err != nil {
			return nil, err
		}
	}
	for _, v := range targets {
		if err := s.addTargets(v); err != nil {
			return nil, err
		}
	}
	return s, nil
}

func (s *Scenario) addCase(c Case, at value) error {
	if c.Name == "" || s.find(c.Name) != nil {
		return at.fail("each case needs a name of its own")
	}
	c.nameTraffic()
	if err := c.Validate(); err != nil {
		return at.fail("%v", err)
	}
	s.Cases = append(s.Cases, c)
	return nil
}

// nameTraffic gives a name to each flow and stream that has none.
func (c *Case) nameTraffic() {
	c.Flows, c.UDP = slices.Clone(c.Flows), slices.Clone(c.UDP)
	for i := range c.Flows {
		c.Flows[i].Name = cmp.Or(c.Flows[i].Name, cmp.Or(string(c.Flows[i].Program), "tcp")+strconv.Itoa(i+1))
	}
	for i := range c.UDP {
		c.UDP[i].Name = cmp.Or(c.UDP[i].Name, "udp"+strconv.Itoa(i+1))
	}
}

func (s *Scenario) find(name string) *Case {
	if i := slices.IndexFunc(s.Cases, func(c Case) bool { return c.Name == name }); i >= 0 {
		return &s.Cases[i]
	}
	return nil
}

// defaultCase is path S under ACNS.
func defaultCase() Case {
	return Case{
		Duration: 15 * time.Second, Warmup: 3 * time.Second,
		Queue: ACNS, Law: "share", Dataplane: string(config.NFQueue),
		Link: Link{
			Rate: 1_250_000, RTT: 40 * time.Millisecond, Buffer: 126_000,
			Shaper: ShapeAcnsd, Offloads: true, MarkFrom: 20 * time.Millisecond,
		},
		Modem:     Modem{Buffer: 300 * time.Millisecond, Shaped: Shaping{Part: 0.95}},
		FarServer: FarServer{Buffer: time.Second},
	}
}

func (c *Case) fields() fields {
	return fields{
		"name":       label(&c.Name),
		"duration":   duration(&c.Duration),
		"warmup":     duration(&c.Warmup),
		"link":       c.Link.fields().decode,
		"modem":      c.Modem.fields().decode,
		"far_server": c.FarServer.fields().decode,
		"queue":      oneOf(&c.Queue, ACNS, FIFO, CAKE, FQCoDel),
		"law":        oneOf(&c.Law, "share", "paper"),
		"dataplane":  oneOf(&c.Dataplane, string(config.NFQueue), string(config.EBPF)),
		"router":     settings(&c.Router),
		"bottleneck": settings(&c.Bottleneck),
		"flows":      listUpTo(maxTraffic, &c.Flows, flow),
		"udp":        listUpTo(maxTraffic, &c.UDP, stream),
		"restart":    duration(&c.Restart),
		"pauses":     c.Pauses.decode,
	}
}

func (s *Stalls) decode(v value) error {
	*s = Stalls{}
	if err := (fields{"every": duration(&s.Every), "for": duration(&s.For)}).decode(v); err != nil {
		return err
	}
	if s.For < time.Millisecond || s.For > time.Second || s.For >= s.Every {
		return v.fail("for must be 1ms to 1s and shorter than every, as in {every: 300ms, for: 20ms}")
	}
	return nil
}

func (l *Link) fields() fields {
	return fields{
		"rate":        rate(&l.Rate),
		"rtt":         roundTrip(&l.RTT),
		"buffer":      bufferSize(&l.Buffer),
		"loss":        bounded(&l.Loss, parsePercent, 0, 0.5, "0% to 50%"),
		"shaper":      oneOf(&l.Shaper, ShapeAcnsd, ShapeIFB, ShapeTBF, ShapeHTB),
		"direction":   either(&l.Download, "upload", "download"),
		"ipv6":        boolean(&l.IPv6),
		"nat":         boolean(&l.NAT),
		"firewall":    boolean(&l.Firewall),
		"offloads":    boolean(&l.Offloads),
		"fraglist":    boolean(&l.FraglistGRO),
		"second_rate": rate(&l.SecondRate),
		"beyond":      oneOf(&l.Beyond, BeyondFIFO, BeyondPolicer, BeyondECN),
		"mark_from":   duration(&l.MarkFrom),
		"meddle":      oneOf(&l.Meddle, ClearECN, ClearIPCMT, ClearTCPCMT, DropSYN, DropData),
		"meddle_on":   either(&l.MeddleOnLAN, "wan", "lan"),
		"changes":     list(&l.Changes, change),
	}
}

func change(c *Change) decoder {
	return func(v value) error {
		if err := (fields{"at": duration(&c.At), "rate": rate(&c.Rate), "rtt": roundTrip(&c.RTT)}).decode(v); err != nil {
			return err
		}
		if c.At == 0 || c.Rate == 0 && c.RTT == 0 {
			return v.fail("a change needs both keys, as in {at: 5s, rate: 5mbit} or {at: 5s, rtt: 80ms}")
		}
		return nil
	}
}

// fields returns the keys that flows and streams share, with those of one kind.
func (e *Entry) fields(own fields) fields {
	maps.Copy(own, fields{
		"name":      label(&e.Name),
		"direction": oneOf(&e.Direction, Upload, Download),
		"via":       oneOf(&e.Via, ViaFarServer, ViaNearServer, ViaVXLAN, ViaWireGuard),
		"host":      label(&e.Host),
		"rtt":       roundTrip(&e.RTT),
		"wifi":      bounded(&e.WiFi, config.ParseDuration, 0, time.Second, "at most 1s"),
		"dscp":      scalar(&e.DSCP, config.ParseDSCP),
		"start":     duration(&e.Start),
		"stop":      duration(&e.Stop),
	})
	return own
}

func flow(f *Flow) decoder {
	*f = Flow{Variant: "cubic", Count: 1}
	keys := f.fields(fields{
		"program":        oneOf(&f.Program, VideoCall, Player, Page, Echo, Torrent),
		"objects":        bounded(&f.Objects, parseCount, 1, maxObjects, "1 to "+strconv.Itoa(maxObjects)),
		"steps":          list(&f.Steps, rate),
		"peers":          bounded(&f.Peers, parseCount, 1, traffic.MaxPeers, "1 to "+strconv.Itoa(traffic.MaxPeers)),
		"variant":        oneOf(&f.Variant, "cubic", "cdg", "htcp", "dstar", "reno", "bbr", "dctcp"),
		"protocol":       either(&f.QUIC, "tcp", "quic"),
		"ect1":           boolean(&f.ECT1),
		"sender":         oneOf(&f.Sender, SendACNS, SendPlain, SendKernel),
		"ecn":            optional(&f.ECN, boolean),
		"agent":          settings(&f.Agent),
		"timestamps":     negated(&f.NoTimestamps),
		"window_scaling": negated(&f.NoWindowScaling),
		"window_scale":   bounded(&f.WindowScale, parseCount, 1, 14, "1 to 14"),
		"rate":           rate(&f.Rate),
		"pause":          duration(&f.Pause),
		"size":           list(&f.Sizes, func(n *int64) decoder { return bounded(n, config.ParseSize, 1, 1<<40, "1B to 1TiB") }),
		"count":          bounded(&f.Count, parseCount, 1, maxConnections, "1 to "+strconv.Itoa(maxConnections)),
		"every":          duration(&f.Every),
		"addresses":      bounded(&f.Addresses, parseCount, 1, MaxAddresses, "1 to "+strconv.Itoa(MaxAddresses)),
		"repeat":         boolean(&f.Repeat),
		"read_for":       duration(&f.ReadFor),
		"rest_for":       duration(&f.RestFor),
	})
	return func(v value) error {
		if err := keys.decode(v); err != nil {
			return err
		}
		return f.finishProgram(v)
	}
}

func stream(s *Stream) decoder {
	const headers = 14 + 20 + 8 // Ethernet, IPv4 and UDP
	return func(v value) error {
		var speed marker.Rate
		*s = Stream{Size: 1400, Burst: 1}
		err := s.fields(fields{
			"size":     bounded(&s.Size, config.ParseSize, traffic.MinDatagram, 1452, "12B to 1452B"),
			"rate":     rate(&speed),
			"interval": duration(&s.Interval),
			"burst":    bounded(&s.Burst, parseCount, 1, 1000, "1 to 1000"),
			"scan":     bounded(&s.Scan, parseCount, 1, traffic.MaxScan, "1 to "+strconv.Itoa(traffic.MaxScan)),
		}).decode(v)
		if err != nil {
			return err
		}
		if (speed == 0) == (s.Interval == 0) {
			return v.fail("give either a rate or an interval")
		}
		if speed > 0 {
			s.Interval = time.Duration(s.Burst*(s.Size+headers)) * time.Second / time.Duration(speed)
		}
		return nil
	}
}
