package router

import (
	"acns/config"
	"acns/internal/router/dataplane"
	"acns/internal/router/dataplane/ebpf"
	"acns/internal/router/dataplane/nfqueue"
)

// drivers is all that this package knows of the dataplanes.
var drivers = map[config.Dataplane]dataplane.Driver{
	config.NFQueue: nfqueue.Driver{ForPorts: ebpf.Driver{}},
	config.EBPF:    ebpf.Driver{},
}
