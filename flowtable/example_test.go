package flowtable_test

import (
	"fmt"
	"net/netip"
	"time"

	"acns/flowtable"
)

// A table counts a transfer's bytes, and keeps it through a flood of SYNs.
func Example() {
	table := flowtable.New[int](64)
	transfer := flowtable.Key{
		Src: netip.MustParseAddr("192.0.2.1").As16(), SrcPort: 40000,
		Dst: netip.MustParseAddr("198.51.100.2").As16(), DstPort: 443,
		Protocol: 6,
	}
	var now time.Duration
	for range flowtable.ProvenAfter {
		now += time.Millisecond
		if flow, _ := table.Touch(now, &transfer, flowtable.Data); flow != nil {
			flow.State += 1500
		}
	}

	forged := transfer
	for forged.SrcPort = 1; forged.SrcPort <= 10000; forged.SrcPort++ {
		table.Touch(now, &forged, flowtable.Open)
	}

	flow := table.Lookup(now, &transfer)
	fmt.Println(flow.Key.Source(), "sent", flow.State, "bytes in", flow.Age(now))
	fmt.Println(table.Stats().Flows, "flows")
	// Output:
	// 192.0.2.1:40000 sent 6000 bytes in 3ms
	// 64 flows
}
