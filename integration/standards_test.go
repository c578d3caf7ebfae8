package integration

import (
	"time"

	"acns/internal/lab/judge"
)

// The standards that controllers are held to, on paths of 20 ms. A full link has
// a use of 1, and a FIFO that nothing governs has 70 to 100 ms of delay.
var (
	// byWindow is for a steered flow. Its sender sees 4 ms on a calm machine. A stall
	// adds its own length to that for a moment, and makes a sender repeat a segment or
	// two needlessly. A wide window must be used up before it shrinks.
	byWindow = judge.Standard{Settle: 8 * time.Second, MinUse: 0.85, MaxDelay: 20 * time.Millisecond, MaxLoss: 0.005}

	// bothWays is for a connection that fills both directions. Each one's ACKs wait in the
	// other's queue, so the two trade their delay, and each swings between none and 15 ms.
	bothWays = judge.Standard{Settle: byWindow.Settle, MinUse: byWindow.MinUse, MaxDelay: 30 * time.Millisecond, MaxLoss: byWindow.MaxLoss}

	// byCommands is for a flow between agents, which should do as well.
	byCommands = byWindow

	// byAnyMeans is for a flow that may also be slowed by drops, each of which costs
	// CUBIC 30% of its window.
	byAnyMeans = judge.Standard{Settle: rigRecovery, MinUse: 0.8, MaxDelay: 20 * time.Millisecond, MaxLoss: 0.02}

	// fullLink is for use alone. A sender may first have to time out more than once.
	fullLink = judge.Standard{Settle: 10 * time.Second, MinUse: 0.8}

	// clearCall is for a stream that passes the queue, and loses nothing.
	clearCall = judge.Standard{Settle: rigRecovery, MaxDelay: 8 * time.Millisecond}
)
