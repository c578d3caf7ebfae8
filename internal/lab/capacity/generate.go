package capacity

import (
	"math"
	"math/rand/v2"
	"time"

	"acns/marker"
)

// A generated trace lasts two minutes, in steps of half a second.
const (
	generatedStep  = 500 * time.Millisecond
	generatedSteps = 240
)

// Cellular makes up a mobile link with the given mean. Its rate wanders between
// about a third and twice the mean, and remembers its past for a second or two.
// A seed always gives the same trace.
func Cellular(mean marker.Rate, seed uint64) Schedule {
	const memory, spread = 0.7, 0.45 // of the rate's logarithm: from step to step, and overall
	random := rand.New(rand.NewPCG(seed, 0))
	var level float64
	return generate(mean, func(int) float64 {
		level = memory*level + spread*math.Sqrt(1-memory*memory)*random.NormFloat64()
		return math.Exp(level)
	})
}

// Satellite makes up a link to low orbit with the given mean. Every 15 s a
// handover costs a third of one step, and brings a new level around which the
// rate then flickers.
func Satellite(mean marker.Rate, seed uint64) Schedule {
	const handover, flicker = int(15 * time.Second / generatedStep), 0.08
	random := rand.New(rand.NewPCG(seed, 0))
	var level float64
	return generate(mean, func(step int) float64 {
		if step%handover == 0 {
			level = 0.7 + 0.6*random.Float64()
			return level * 2 / 3
		}
		return level * math.Exp(flicker*random.NormFloat64())
	})
}

// generate scales a shape to a mean rate.
func generate(mean marker.Rate, shape func(step int) float64) Schedule {
	var levels [generatedSteps]float64
	var sum float64
	for i := range levels {
		levels[i] = shape(i)
		sum += levels[i]
	}
	s := Schedule{Period: generatedSteps * generatedStep}
	for i, level := range levels {
		s.Steps = append(s.Steps, Step{At: time.Duration(i) * generatedStep, Rate: marker.Rate(level / sum * generatedSteps * float64(mean))})
	}
	return s
}
