// Package steer is the law that gives each TCP flow its receive window. It is
// pure: time, the queue and the flows' progress are arguments.
//
// A sender that fills a window W once in every loop time T sends at W/T. T is
// measured, and so covers whatever the path and its ends add to the round trip.
// Every few milliseconds the law divides the link by stakes, and gives each flow
//
//	window = share · (T − the queue's delay + the delay wanted)
//
// The shares add up to the link's rate, so within one round trip the queue
// holds the delay wanted. What a flow cannot use goes to the others.
//
//	sender ──── data ───► router ─► queue ──► receiver
//	       ◄─── ACKs ──── router ◄────────────┘
//	       └ sender side ─┘    └── receiver side ──┘
//
// Rates are in bytes of the link a second, windows in bytes of payload, and
// times, inside the package, in seconds.
package steer
