package bench

import (
	"context"
	"fmt"
	"io"
	"math"
	"time"
)

const (
	// The known load works for a quarter of the time, in step with the ticks of a
	// kernel at 250 Hz, which is what sampling cannot measure.
	knownWork, knownPeriod = time.Millisecond, 4 * time.Millisecond
	knownPeriods           = 100
	// meterTolerance is over twice the error that so short a check has shown, 0.4
	// points. Sampling could be off by the whole load.
	meterTolerance = 0.01
)

// checkMeter fails unless the meter reads a known load rightly.
func checkMeter(ctx context.Context, meter busyMeter, progress io.Writer) error {
	if err := sleep(ctx, settling); err != nil { // a kernel that has just booted has work left
		return err
	}
	// Both runs sleep as often, so they differ only by the work.
	var read, worked [2]float64
	for i, work := range []time.Duration{0, knownWork} {
		var err error
		read[i], err = meter(func() error {
			began, total := time.Now(), time.Duration(0)
			for period := range knownPeriods {
				total += workFor(work)
				time.Sleep(time.Until(began.Add(time.Duration(period+1) * knownPeriod)))
			}
			worked[i] = total.Seconds() / time.Since(began).Seconds()
			return context.Cause(ctx)
		})
		if err != nil {
			return err
		}
	}
	got, want := read[1]-read[0], worked[1]-worked[0]
	report := fmt.Sprintf("a known load of %.2f%% reads as %.2f%%", 100*want, 100*got)
	if math.Abs(got-want) > meterTolerance {
		return fmt.Errorf("this machine's busy time cannot be measured: %s", report)
	}
	fmt.Fprintf(progress, "%s: %s\n", Home, report)
	return nil
}

// workFor keeps the processor busy for at least d, and returns for how long.
func workFor(d time.Duration) time.Duration {
	for began := time.Now(); ; {
		if took := time.Since(began); took >= d {
			return took
		}
	}
}
