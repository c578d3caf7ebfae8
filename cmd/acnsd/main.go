// Command acnsd is the ACNS router daemon.
package main

import (
	"os"

	"acns/internal/cli"
	"acns/internal/router"
)

func main() {
	os.Exit(cli.Main(cli.Router(router.Start, router.Check)))
}
