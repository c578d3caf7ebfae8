package top

import (
	"context"
	"fmt"
	"slices"

	"acns/internal/cli/view"
	"acns/internal/status"
	"acns/internal/status/control"
)

// maxRows is how many flows are fetched for the table.
const maxRows = 500

// Router reads acnsd: one graph a bottleneck, and the fastest flows.
func Router(client control.Client) Source {
	var before status.Router
	return func(ctx context.Context) (Snapshot, error) {
		state, err := client.Router(ctx)
		if err != nil {
			return Snapshot{}, err
		}
		flows, err := client.Flows(ctx, maxRows)
		if err != nil {
			return Snapshot{}, err
		}
		snapshot := Snapshot{Title: view.RouterTitle(&state), Table: view.Flows(flows)}
		for i := range state.Bottlenecks {
			b := &state.Bottlenecks[i]
			if b.Problem != "" {
				snapshot.Title = append(snapshot.Title, b.Name+" is not governed: "+b.Problem)
			}
			snapshot.Graphs = append(snapshot.Graphs, Graph{
				Name: b.Name, DelayMS: b.DelayMS, TargetMS: b.TargetMS,
				Caption: fmt.Sprintf("%s  delay %s  %s", b.Name, view.Delay(b), view.Load(&before, &state, b)),
				Detail: fmt.Sprintf("flows %d  normal %d  freeze %d  fallback %d  marked %d  dropped %d",
					b.Flows, b.Normal, b.Freeze, b.Fallback, b.Marked, b.Dropped+b.QueueDrops),
			})
		}
		before = state
		return snapshot, nil
	}
}

// Host reads acns-agent: a graph of the delay that its connections see, and
// those with the widest windows.
func Host(client control.Client) Source {
	var before []status.Connection
	return func(ctx context.Context) (Snapshot, error) {
		state, err := client.Host(ctx)
		if err != nil {
			return Snapshot{}, err
		}
		connections, err := client.Connections(ctx, maxRows)
		if err != nil {
			return Snapshot{}, err
		}
		delay := queueingDelay(before, connections)
		before = connections
		caption := fmt.Sprintf("RTT above its minimum %s on the worst active connection", view.Millis(delay))
		return Snapshot{
			Title: view.HostTitle(&state), Table: view.Connections(connections),
			Graphs: []Graph{{Caption: caption, Detail: fmt.Sprintf("connections %d", state.Connections), DelayMS: delay}},
		}, nil
	}
}

// queueingDelay returns the most that an RTT exceeds its minimum. It passes
// over idle connections, whose last RTT may be long out of date.
func queueingDelay(before, after []status.Connection) float64 {
	var worst float64
	for i := range after {
		if c := &after[i]; c.MinRTTMS > 0 && !slices.Contains(before, *c) {
			worst = max(worst, c.RTTMS-c.MinRTTMS)
		}
	}
	return worst
}
