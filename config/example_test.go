package config_test

import (
	"errors"
	"fmt"

	"acns/config"
)

// An entry with a download rate yields a bottleneck for each direction.
func ExampleParseRouter() {
	cfg, err := config.ParseRouter("router.yaml", []byte(`
bottlenecks:
  - interface: wan
    rate: 19mbit
    download: 95mbit
    link: docsis
`))
	if err != nil {
		fmt.Println(err)
		return
	}
	const ethernetHeader = 14
	for _, b := range cfg.Bottlenecks {
		fmt.Printf("%s: %d bytes a second, %+v\n", b.Name(), b.Rate, b.Framing(ethernetHeader))
	}
	// Output:
	// wan: 2375000 bytes a second, {Overhead:4 MinFrame:64 Cells:none}
	// wan:download: 11875000 bytes a second, {Overhead:4 MinFrame:64 Cells:none}
}

// A mistake comes with its place and its remedy.
func ExampleError() {
	_, err := config.ParseRouter("router.yaml", []byte("bottlenecks:\n  - interface: wan\n    rate: 10\n"))
	if mistake, ok := errors.AsType[*config.Error](err); ok {
		fmt.Println(mistake.Line, mistake.Key)
		fmt.Println(mistake.Message)
	}
	// Output:
	// 3 bottlenecks[0].rate
	// "10" has no unit; write 10kbit, 10mbit or 10gbit
}
