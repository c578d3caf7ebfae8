package protocol_test

import (
	"fmt"

	"acns/protocol"
)

// A request crosses three routers, and its receiver reads the sternest answer.
func ExampleData_Raise() {
	packet := protocol.Data{ECN: protocol.ECT0, CMT: true}
	for _, answer := range []protocol.Command{protocol.Normal, protocol.Freeze, protocol.Normal} {
		packet = packet.Raise(answer)
		fmt.Println(packet.Command())
	}
	// Output:
	// normal
	// freeze
	// freeze
}

// A SYN that asks for ECN alone does not offer ACNS.
func ExampleTCPFlags_Offers() {
	syn := protocol.SYN | protocol.ECE | protocol.CWR
	fmt.Println(syn.Offers(), (syn | protocol.TCPCMT).Offers())
	// Output: false true
}
