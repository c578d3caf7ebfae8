package marker_test

import (
	"fmt"
	"time"

	"acns/marker"
	"acns/protocol"
)

// One ACNS flow fills a link of 12 Mbit/s. The answer to its requests follows
// the queue that they find.
func ExampleBottleneck_Decide() {
	law := marker.NewBottleneck(marker.DefaultParams())
	request := marker.Packet{Size: 1500, Bits: protocol.Data{ECN: protocol.ECT0, CMT: true}}
	var flow marker.Flow
	var now time.Duration
	for _, backlog := range []uint32{0, 1500, 60_000} {
		queue := marker.Queue{Backlog: backlog, Limit: 150_000, Rate: 1_500_000}
		var action marker.Action
		for range 1000 {
			now += time.Millisecond
			action = law.Decide(now, now, &flow, nil, request, queue)
		}
		fmt.Println(backlog, "bytes wait:", action)
	}
	// Output:
	// 0 bytes wait: normal
	// 1500 bytes wait: freeze
	// 60000 bytes wait: fallback
}

// Flows that want more than they get have rates in proportion to their stakes.
func ExampleParams_Stake() {
	params := marker.DefaultParams()
	for _, dscp := range []uint8{8, 0, 46} {
		fmt.Printf("DSCP %d: %.2f\n", dscp, params.Stake(marker.PriorityOf(dscp), time.Minute).Float())
	}
	fmt.Printf("new flow: %.2f\n", params.Stake(0, 0).Float())
	// Output:
	// DSCP 8: 0.05
	// DSCP 0: 0.20
	// DSCP 46: 0.78
	// new flow: 1.60
}

// On ADSL, an acknowledgement takes twice its length.
func ExampleFraming_Size() {
	adsl := marker.Framing{Overhead: 40, Cells: marker.ATM}
	fmt.Println(adsl.Size(52), adsl.Size(1492))
	// Output: 106 1696
}
