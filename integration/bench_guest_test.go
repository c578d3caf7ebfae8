//go:build guest

package integration

import (
	"bytes"
	"encoding/json"
	"math"
	"testing"

	"acns/internal/lab/bench"
	"acns/internal/lab/daemon"
)

// The bench counts the whole machine's instructions, so this runs alone.
func TestBenchCountsInstructionsAtAHomesRates(t *testing.T) {
	binaryPath(t, daemon.Router)
	const plan = `{"Rates": [2500000], "Downloads": [4], "Modes": ["page"], "Repeats": 1, "Dataplanes": ["nfqueue"], "Duration": 2000000000}`
	var out bytes.Buffer
	must(t, bench.ServeHome(t.Context(), plan, &out, t.Output()))
	var rows []bench.HomeRow
	must(t, json.Unmarshal(out.Bytes(), &rows))
	if len(rows) != 3 {
		t.Fatalf("got %+v", rows)
	}
	const goodput = 20 * 0.95 * 1448 / 1514
	for i, row := range rows {
		if math.Abs(row.Mbps.Median/goodput-1) > 0.1 || row.RoundTripMS.Median < 30 || i > 0 && row.AddedInstructions.Median <= 0 {
			t.Errorf("got %+v", row)
		}
	}
	if acnsd := rows[2]; acnsd.DaemonPercent.Median <= 0 || acnsd.DaemonPercent.Median >= acnsd.BusyPercent.Median || acnsd.Wakeups.Median < 1 {
		t.Errorf("got %+v", acnsd)
	}
}
