package ebpf

//go:generate go run acns/bpf/constgen -o bpf/constants_gen.h staleAfter largestDecay headStart maxOrders maxMatches maxWords
//go:generate ../../../../scripts/bpf2go -target bpfel,bpfeb -output-stem governor bpf bpf/governor.c

import (
	"acns/internal/router/dataplane"
	"acns/internal/router/dataplane/engine"
)

// What the program shares with the other dataplane.
//
//nolint:unused // constgen reads them
const (
	staleAfter   = dataplane.StaleAfter
	largestDecay = dataplane.LargestDecay
	maxMatches   = dataplane.MaxMatches
	maxOrders    = dataplane.MaxOrders
	maxWords     = dataplane.MaxWords
	headStart    = engine.HeadStart
)
