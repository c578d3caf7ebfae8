// Command acns-agent makes a host's TCP connections speak ACNS.
package main

import (
	"os"

	"acns/internal/agent"
	"acns/internal/cli"
)

func main() {
	os.Exit(cli.Main(cli.Host(agent.Start, agent.Check)))
}
