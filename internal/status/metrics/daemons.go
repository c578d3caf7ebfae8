package metrics

import (
	"net/http"

	"acns/internal/status"
)

const reloadHelp = "1 unless the latest reload was refused."

// Router returns acnsd's metrics and health. It is healthy while it governs
// every bottleneck.
func Router(read func() status.Router) http.Handler {
	collect := func(e emitter) {
		s := read()
		e.prefix = "acns_router_"
		e.with("version", s.Version).with("law", s.Law).with("dataplane", s.Dataplane).gauge("info", "Always 1; the labels describe the daemon.", 1)
		e.flag("watch_only", "1 if packets are left unchanged.", s.WatchOnly)
		e.flag("reload_ok", reloadHelp, s.ReloadError == "")
		e.counter("repairs", "Times that rules or qdiscs had to be put back.", s.Repairs)
		for i := range s.Bottlenecks {
			bottleneck(e.with("bottleneck", s.Bottlenecks[i].Name), &s.Bottlenecks[i])
		}
	}
	return handler(collect, func() []string {
		var problems []string
		all := read().Bottlenecks
		for i := range all {
			if b := &all[i]; b.Problem != "" {
				problems = append(problems, b.Name+": "+b.Problem)
			}
		}
		return problems
	})
}

func bottleneck(e emitter, b *status.Bottleneck) {
	e.flag("governed", "1 while the queue is being governed.", b.Problem == "")
	e.gauge("capacity_bytes_per_second", "What the link can carry.", float64(b.RateBPS)/8)
	e.gauge("estimated_capacity_bytes_per_second", "What the link beyond is estimated to carry, under rate: auto.", float64(b.EstimateBPS)/8)
	e.gauge("remote_delay_seconds", "Queueing delay beyond the router.", b.RemoteDelayMS/1000)
	e.gauge("delay_seconds", "Queueing delay.", b.DelayMS/1000)
	e.gauge("target_delay_seconds", "The queueing delay that is aimed for.", b.TargetMS/1000)
	e.gauge("backlog_bytes", "Bytes waiting in the queue.", float64(b.BacklogBytes))
	e.gauge("buffer_bytes", "Bytes that the queue can hold, or each of its lanes.", float64(b.LimitBytes))
	e.gauge("flows", "Flows in the table.", float64(b.Flows))
	e.counter("sent_bytes", "Bytes that left the queue.", b.SentBytes)
	e.counter("queue_drops", "Packets that the qdisc dropped.", b.QueueDrops)
	for name, l := range map[string]*status.Lane{"express": b.Express, "bulk": b.Bulk, "own": b.Own} {
		if l != nil {
			e := e.with("lane", name)
			e.gauge("lane_delay_seconds", "Queueing delay of the lane.", l.DelayMS/1000)
			e.counter("lane_sent_bytes", "Bytes that left the lane.", l.SentBytes)
			e.counter("lane_drops", "Packets that found the lane full.", l.QueueDrops)
		}
	}
	e.counter("overruns", "Times that packets passed unseen.", b.Overruns)
	e.counter("seen_packets", "Packets that the dataplane saw.", b.Packets)
	e.counter("seen_bytes", "Bytes that the dataplane saw.", b.Bytes)
	e.counter("unparsed_packets", "Packets passed because their headers could not be read.", b.Unparsed)
	for command, n := range map[string]uint64{"normal": b.Normal, "freeze": b.Freeze, "fallback": b.Fallback} {
		e.with("command", command).counter("commands", "Answers to ACNS requests.", n)
	}
	e.counter("marked_packets", "CE marks given to flows without ACNS.", b.Marked)
	e.counter("dropped_packets", "Packets dropped to slow a flow down.", b.Dropped)
	e.flag("steering", "1 while TCP is steered by its receive window.", b.Steering)
	e.gauge("steered_flows", "Busy flows that are steered.", float64(b.SteeredFlows))
	e.counter("lowered_windows", "ACKs whose receive window was lowered.", b.WindowsLowered)
	e.counter("thinned_acks", "ACKs left out because a later one says as much.", b.ACKsThinned)
	e.counter("policed_packets", "Packets of floods dropped before the queue.", b.Policed)
	e.gauge("own_lanes", "Own lanes that have a flow.", float64(b.OwnLanes))
	e.counter("lane_marked_packets", "Packets marked since their own lane stayed long.", b.LaneMarked)
	e.counter("lane_dropped_packets", "Packets dropped since their lane stayed long.", b.LaneDropped)
	e.counter("untracked_packets", "Packets whose connection found no room for steering and lanes.", b.Untracked)
	e.counter("unfollowed_flows", "Times that a busy flow found no room among those that can be steered at once.", b.Unfollowed)
	e.counter("flows_evicted", "Flows pushed out of a full table.", b.FlowsEvicted)
	e.counter("flows_refused", "Flows that a full table turned away.", b.FlowsRefused)
}

// Host returns acns-agent's metrics and health. It is healthy while new
// connections get what the configuration asks for.
func Host(read func() status.Host) http.Handler {
	collect := func(e emitter) {
		s := read()
		e.prefix = "acns_agent_"
		e.with("version", s.Version).with("variant", s.Variant).gauge("info", "Always 1; the labels describe the daemon.", 1)
		e.flag("negotiating", "1 if the agent offers and accepts ACNS.", s.ACNS)
		e.flag("healthy", "1 while new connections get what the configuration asks for.", s.Problem == "")
		e.flag("reload_ok", reloadHelp, s.ReloadError == "")
		e.gauge("interfaces", "Interfaces that the agent is attached to.", float64(len(s.Interfaces)))
		e.gauge("connections", "Connections in the table.", float64(s.Connections))
		for event, n := range s.Events {
			e.with("event", event).counter("events", "Negotiation outcomes, commands and faults, by kind.", n)
		}
	}
	return handler(collect, func() []string {
		if problem := read().Problem; problem != "" {
			return []string{problem}
		}
		return nil
	})
}
