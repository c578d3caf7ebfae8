package marker

import "time"

const (
	// matureAge is when the Share law stops favouring a flow for its youth.
	// Most web transfers end sooner, and a bulk flow has settled by two seconds.
	matureAge = 1250 * time.Millisecond
	// youngest bounds the boost: the age term is at most eight times an old flow's.
	youngest = One / 8
	// paperYoungest stands in for the open end of the paper's range (0, 1].
	paperYoungest = One / 1024
	// minStake keeps a flow alive when the age factor is zero.
	minStake = One / 256
	// backgroundDivisor is how many Background flows equal one default flow.
	backgroundDivisor = 4
)

// Stake returns the Share law's stake of a flow. Flows that want more than they
// get have rates in proportion to their stakes.
func (p *Params) Stake(priority Priority, age time.Duration) Ratio {
	return p.stake(priority, shareAge(max(age, 0)))
}

// stake is the paper's v_p·p/p_max + v_a/age, for an age in (0, One].
func (p *Params) stake(priority Priority, age Ratio) Ratio {
	rank := uint64(min(max(priority, 0), p.PriorityScale))
	s := uint64(p.PriorityFactor)*rank/uint64(p.PriorityScale) + uint64(p.AgeFactor)<<16/uint64(age)
	s = max(s, uint64(minStake))
	if priority == Background {
		s /= backgroundDivisor
	}
	return Ratio(s)
}

// shareAge is (age/matureAge)⁴ within [youngest, One]. The high power keeps
// the boost whole for most of its span, which is when short transfers need it.
func shareAge(age time.Duration) Ratio {
	if age >= matureAge {
		return One
	}
	return max(pow4(Ratio(uint64(age)<<16/uint64(matureAge))), youngest)
}

// paperAge is a flow's age over that of the oldest active flow.
func paperAge(age, oldest time.Duration) Ratio {
	// Microseconds, so that the shift holds ages of up to eight years.
	a, o := uint64(age)/1000, uint64(oldest)/1000
	if a >= o {
		return One
	}
	return max(Ratio(a<<16/o), paperYoungest)
}

// activeEpoch is how long a silent flow still counts as active: one to two of these.
const activeEpoch = time.Second

// oldestFlow finds the oldest active flow without a search, by keeping the earliest
// birth that was seen in this epoch and in the one before.
type oldestFlow struct {
	epochEnd          time.Duration
	current, previous time.Duration
}

// observe notes a packet of a flow and returns the oldest active flow's age.
func (o *oldestFlow) observe(now, age time.Duration) time.Duration {
	birth := now - age
	if now >= o.epochEnd {
		o.previous = o.current
		if o.epochEnd == 0 || now >= o.epochEnd+activeEpoch {
			o.previous = birth
		}
		o.current, o.epochEnd = birth, now+activeEpoch
	}
	o.current = min(o.current, birth)
	return now - min(o.current, o.previous)
}

// pow4 needs r below 16, or the result overflows.
func pow4(r Ratio) Ratio {
	square := uint64(r) * uint64(r) >> 16
	return Ratio(square * square >> 16)
}
