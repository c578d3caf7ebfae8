package scenario

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"time"

	"acns/config"
	"acns/internal/lab/network"
)

const maxConnections = 4096

// Validate says why a case cannot run. Parse has called it; call it again
// after changing a case.
func (c Case) Validate() error {
	if c.Duration < c.Warmup+time.Second/2 {
		return fmt.Errorf("a duration of %v leaves nothing to measure after the warmup of %v", c.Duration, c.Warmup)
	}
	if c.Restart >= c.Duration {
		return fmt.Errorf("acnsd would restart at %v, but the run ends at %v", c.Restart, c.Duration)
	}
	if c.Restart > 0 && c.Pauses != (Stalls{}) {
		return errors.New("restart does not go with pauses")
	}
	if err := cmp.Or(c.validateLink(), c.validateTraffic()); err != nil {
		return err
	}
	if c.Queue != ACNS {
		return nil
	}
	_, err := config.ParseRouter("", []byte(c.RouterConfig(c.Link.Rate)))
	return daemonError("acnsd", err)
}

// daemonError leaves out the line, which is one of a generated file.
func daemonError(daemon string, err error) error {
	if e, ok := errors.AsType[*config.Error](err); ok {
		return fmt.Errorf("%s would refuse its settings: %s: %s", daemon, e.Key, e.Message)
	}
	return err
}

func (c Case) validateLink() error {
	l := c.Link
	switch {
	case l.Shaper == ShapeIFB && !l.Download:
		return errors.New("shaper: ifb queues downloads; add direction: download")
	case l.Beyond != "" && (l.Download || l.SecondRate > 0 || l.Meddle != "" || len(l.Changes) > 0):
		return errors.New("beyond does not go with a download, second_rate, meddle or changes")
	}
	var times []time.Duration
	for _, change := range l.Changes {
		times = append(times, change.At)
		if change.RTT > 0 && slices.ContainsFunc(c.Entries(), func(e Entry) bool { return e.RTT > 0 }) {
			return errors.New("a change of the RTT is for all flows; remove their own rtt")
		}
	}
	if err := c.validateChanges(times); err != nil || !c.HasModem() {
		return err
	}
	return c.validateModem()
}

func (c Case) validateChanges(times []time.Duration) error {
	var last time.Duration
	for _, at := range times {
		if at <= last || at >= c.Duration {
			return fmt.Errorf("the change at %v must follow the one before and lie within the duration of %v", at, c.Duration)
		}
		last = at
	}
	return nil
}

func (c Case) validateTraffic() error {
	var names []string
	entry := func(e Entry, lastStart time.Duration) error {
		switch name, stop := e.Name, e.Stop; {
		case !c.HasModem() && c.DirectionOf(e) != c.DirectionOf(Entry{}):
			return fmt.Errorf("%s would go against the link's direction, where there is no bottleneck; add a modem", name)
		case e.Via != "" && !c.HasModem():
			return fmt.Errorf("%s has via, which needs a modem", name)
		case e.Via == ViaFarServer && c.FarServer.Rate == 0:
			return fmt.Errorf("%s needs a far server, as in far_server: {rate: 5mbit}", name)
		case slices.Contains(names, name):
			return fmt.Errorf("two flows or streams are named %s", name)
		case lastStart >= c.Duration:
			return fmt.Errorf("%s would start at %v, but the run ends at %v", name, lastStart, c.Duration)
		case stop != 0 && stop <= lastStart:
			return fmt.Errorf("%s would stop at %v, before it starts at %v", name, stop, lastStart)
		}
		names = append(names, e.Name)
		return nil
	}
	connections := 0
	for _, f := range c.Flows {
		connections += f.Count * max(1, f.Objects, f.Peers)
		if err := entry(f.Entry, f.Start+time.Duration(f.Count-1)*f.Every); err != nil {
			return err
		}
		if err := cmp.Or(f.validate(), c.validateProgram(f), c.validateSender(f)); err != nil {
			return fmt.Errorf("flow %s: %w", f.Name, err)
		}
	}
	for _, s := range c.UDP {
		if err := entry(s.Entry, s.Start); err != nil {
			return err
		}
	}
	switch {
	case len(names) == 0:
		return errors.New("there is no traffic; add flows or udp")
	case connections > maxConnections:
		return fmt.Errorf("there are %d connections; at most %d are allowed", connections, maxConnections)
	case len(c.Hosts()) > network.MaxClients:
		return fmt.Errorf("the flows need %d hosts; at most %d are allowed", len(c.Hosts()), network.MaxClients)
	}
	return nil
}

func (f Flow) validate() error {
	switch {
	case f.Repeat && len(f.Sizes) == 0:
		return errors.New("repeat needs a size")
	case f.Pause > 0 && !f.Repeat && f.Program != Page:
		return errors.New("pause needs repeat")
	case f.Rate > 0 && len(f.Sizes) > 0:
		return errors.New("rate is for an endless flow; remove it or the size")
	case f.WindowScale > 0 && f.NoWindowScaling:
		return errors.New("window_scale does not go with window_scaling: false")
	case (f.ReadFor == 0) != (f.RestFor == 0):
		return errors.New("read_for and rest_for go together")
	case f.QUIC:
		return f.validateQUIC()
	}
	return nil
}

func (f Flow) validateQUIC() error {
	switch {
	case f.Rate > 0 || f.WindowScale > 0:
		return errors.New("rate and window_scale are for TCP")
	case f.Repeat || f.RestFor > 0 || f.ECT1 || f.Sender != "" || f.Variant != "cubic" || f.Agent != "" || f.NoTimestamps || f.NoWindowScaling:
		return errors.New("variant, sender, agent, ect1, timestamps, window_scaling, repeat and rest_for are for TCP")
	case f.DSCP != 0 && f.ECN != nil && *f.ECN:
		return errors.New("quic-go clears the DSCP when it sets ECN; keep one of the two")
	}
	return nil
}

func (c Case) validateSender(f Flow) error {
	switch {
	case f.Sender == SendKernel && f.Variant == "dstar":
		return errors.New("no kernel has dstar; use sender: plain")
	case f.Addresses > 0 && f.Via.IsTunnel():
		return errors.New("the router cannot see the addresses inside a tunnel; remove addresses")
	case f.Sender == SendKernel && f.Agent != "":
		return errors.New("agent needs sender: acns or plain")
	case c.SenderOf(f) == SendKernel:
		return nil
	case f.Via == ViaFarServer:
		return errors.New("the far server has no agent; use sender: kernel")
	case f.Via == ViaNearServer:
		return errors.New("the near server has no agent; use sender: kernel")
	case f.ECT1:
		return errors.New("ect1 is for sender: kernel")
	case f.ECN != nil:
		return errors.New("ecn is for sender: kernel; the agent decides for its own flows")
	}
	agent := c.HostOf(f).Agent
	switch {
	case !slices.Contains(agentVariants, f.Variant):
		return fmt.Errorf("the agent has no %s; use sender: kernel", f.Variant)
	case c.DirectionOf(f.Entry) == Download && agent != c.ServerAgent():
		return errors.New("one server sends all downloads, so the flows that use its agent need the same sender, variant and agent keys")
	}
	_, err := config.ParseHost("", []byte(agent))
	return daemonError("acns-agent", err)
}
