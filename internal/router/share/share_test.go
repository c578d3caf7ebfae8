package share

import (
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"testing"
)

// division is a link and the claims on it.
type division struct {
	capacity, spare float64
	claims          []*Claim
}

// draw returns up to 40 claims on a link of 1 kB/s to 100 GB/s. They are idle, modest,
// greedy or insatiable, and their stakes span all that the law gives.
func draw(random *rand.Rand, byHost bool) *division {
	between := func(low, high float64) float64 { return low * math.Pow(high/low, random.Float64()) }
	d := &division{capacity: between(1e3, 1e11)}
	hosts := []*Host{nil}
	for byHost && len(hosts) < 6 {
		hosts = append(hosts, &Host{Stake: between(0.25, 1)})
	}
	most := []float64{0.01, 0.2, 10}[random.IntN(3)]
	for range random.IntN(41) {
		c := &Claim{Stake: between(1.0/1024, 8), Demand: d.capacity * between(1e-4, most), Host: hosts[random.IntN(len(hosts))]}
		switch n := random.IntN(40); {
		case n < 4:
			c.Demand = 0
		case n == 4:
			c.Demand = math.Inf(1)
		}
		d.claims = append(d.claims, c)
	}
	return d
}

// forAll divides many links with one Allocator, which must carry nothing over.
func forAll(t *testing.T, byHost bool, check func(*rand.Rand, *division)) {
	t.Helper()
	var a Allocator
	for seed := range uint64(2000) {
		random := rand.New(rand.NewPCG(seed, 0))
		d := draw(random, byHost)
		d.spare = a.Divide(d.capacity, d.claims)
		if check(random, d); t.Failed() {
			t.Fatalf("seed %d, by host %v", seed, byHost)
		}
	}
}

func forAllKinds(t *testing.T, check func(*rand.Rand, *division)) {
	t.Helper()
	forAll(t, false, check)
	forAll(t, true, check)
}

// near allows for rounding, on the scale of the link. It is false for NaN.
func (d *division) near(a, b float64) bool { return math.Abs(a-b) <= 1e-9*d.capacity }

// again divides copies of the claims in a random order, after edit has seen them. The
// copies are returned in the order of the originals.
func (d *division) again(random *rand.Rand, edit func(*division)) *division {
	other := &division{capacity: d.capacity}
	for _, c := range d.claims {
		other.claims = append(other.claims, &Claim{Stake: c.Stake, Demand: c.Demand, Host: c.Host})
	}
	edit(other)
	shuffled := slices.Clone(other.claims)
	random.Shuffle(len(shuffled), func(i, j int) { shuffled[i], shuffled[j] = shuffled[j], shuffled[i] })
	other.spare = new(Allocator).Divide(other.capacity, shuffled)
	return other
}

func total(claims []*Claim) (sum Claim) {
	for _, c := range claims {
		sum.Stake, sum.Demand, sum.Granted = sum.Stake+c.Stake, sum.Demand+c.Demand, sum.Granted+c.Granted
	}
	return sum
}

func TestNothingIsLostOrMadeUp(t *testing.T) {
	forAllKinds(t, func(_ *rand.Rand, d *division) {
		if sum := total(d.claims); !d.near(sum.Granted, min(sum.Demand, d.capacity)) || !d.near(sum.Granted+d.spare, d.capacity) || d.spare < 0 {
			t.Errorf("of %g, %g is wanted, %g granted and %g spare", d.capacity, sum.Demand, sum.Granted, d.spare)
		}
		for _, c := range d.claims {
			if c.Granted != min(c.Demand, c.Share) || c.Share <= 0 || c.Share > d.capacity && !d.near(c.Share, d.capacity) {
				t.Errorf("%+v on a link of %g", *c, d.capacity)
			}
		}
	})
}

// wantFair checks weighted max-min fairness by its definition: nobody gets more for
// each unit of stake than one who is left wanting.
func (d *division) wantFair(t *testing.T, claims []*Claim) {
	t.Helper()
	for _, wanting := range claims {
		for _, c := range claims {
			if due := wanting.Granted / wanting.Stake * c.Stake; wanting.Demand > wanting.Granted+1e-9*d.capacity && c.Granted > due && !d.near(c.Granted, due) {
				t.Errorf("%+v is left wanting beside %+v", *wanting, *c)
			}
		}
	}
}

func TestFlowsAreMaxMinFair(t *testing.T) {
	forAll(t, false, func(_ *rand.Rand, d *division) { d.wantFair(t, d.claims) })
}

func TestHostsAreMaxMinFairAndSoAreTheFlowsOfEach(t *testing.T) {
	forAll(t, true, func(_ *rand.Rand, d *division) {
		members := map[*Host][]*Claim{}
		for _, c := range d.claims {
			members[c.Host] = append(members[c.Host], c)
		}
		rivals := members[nil] // a flow without a host competes with the hosts
		delete(members, nil)
		for h, claims := range members {
			d.wantFair(t, claims)
			sum := total(claims)
			sum.Stake = h.Stake
			rivals = append(rivals, &sum)
		}
		d.wantFair(t, rivals)
	})
}

// A claim that wants nothing ties with its like, and the order decides which of them
// has the larger of the shares that none uses.
func TestOrderDoesNotMatter(t *testing.T) {
	forAllKinds(t, func(random *rand.Rand, d *division) {
		for i, c := range d.again(random, func(*division) {}).claims {
			if was := d.claims[i]; !d.near(c.Granted, was.Granted) || c.Demand > 0 && !d.near(c.Share, was.Share) {
				t.Errorf("%+v, and in another order %+v", *was, *c)
			}
		}
	})
}

func TestAShareCanBeHad(t *testing.T) {
	forAllKinds(t, func(random *rand.Rand, d *division) {
		if len(d.claims) == 0 {
			return
		}
		c := d.again(random, func(d *division) { d.claims[0].Demand = math.Inf(1) }).claims[0]
		was := d.claims[0]
		if c.Granted < was.Share && !d.near(c.Granted, was.Share) {
			t.Errorf("%+v gets only %g when it wants all", *was, c.Granted)
		}
		if was.Demand > was.Granted && !d.near(c.Granted, was.Granted) {
			t.Errorf("%+v gets %g by asking for still more", *was, c.Granted)
		}
	})
}

func TestAFasterLinkTakesFromNobody(t *testing.T) {
	forAllKinds(t, func(random *rand.Rand, d *division) {
		for i, c := range d.again(random, func(d *division) { d.capacity *= 1 + random.Float64() }).claims {
			if was := d.claims[i].Granted; c.Granted < was && !d.near(c.Granted, was) {
				t.Errorf("%+v had %g", *c, was)
			}
		}
	})
}

func TestExamples(t *testing.T) {
	const huge = 1e300
	all, one, other, backup := math.Inf(1), &Host{Stake: 1}, &Host{Stake: 1}, &Host{Stake: 0.25}
	flow := func(stake, demand float64, h *Host) *Claim { return &Claim{Stake: stake, Demand: demand, Host: h} }
	for name, c := range map[string]struct {
		division
		granted []float64
	}{
		"no claims":             {division{100, 100, nil}, nil},
		"no capacity":           {division{0, 0, []*Claim{flow(1, all, nil), flow(1, 0, nil), flow(1, 5, one)}}, []float64{0, 0, 0}},
		"no demand":             {division{100, 100, []*Claim{flow(1, 0, nil), flow(2, 0, one)}}, []float64{0, 0}},
		"stakes":                {division{100, 0, []*Claim{flow(1, all, nil), flow(4, 100, nil)}}, []float64{20, 80}},
		"what one leaves":       {division{100, 0, []*Claim{flow(1, all, nil), flow(8, 10, nil), flow(2, all, nil)}}, []float64{30, 10, 60}},
		"many flows of a host":  {division{120, 0, []*Claim{flow(1, all, one), flow(8, all, other), flow(4, all, other)}}, []float64{60, 40, 20}},
		"a host's stake":        {division{100, 0, []*Claim{flow(1, all, one), flow(1, all, backup)}}, []float64{80, 20}},
		"what a host leaves":    {division{100, 0, []*Claim{flow(1, 4, one), flow(1, 6, one), flow(1, all, backup)}}, []float64{4, 6, 90}},
		"a huge link":           {division{huge, huge / 4, []*Claim{flow(8, huge/2, nil), flow(1, huge/4, one)}}, []float64{huge / 2, huge / 4}},
		"demands that overflow": {division{90, 0, []*Claim{flow(2, math.MaxFloat64, one), flow(4, math.MaxFloat64, one), flow(2, 30, nil)}}, []float64{20, 40, 30}},
	} {
		if spare := new(Allocator).Divide(c.capacity, c.claims); !c.near(spare, c.spare) {
			t.Errorf("%s: %g is spare, want %g", name, spare, c.spare)
		}
		for i, claim := range c.claims {
			if !c.near(claim.Granted, c.granted[i]) {
				t.Errorf("%s: %+v, want %g granted", name, *claim, c.granted[i])
			}
		}
	}
}

// crowd returns n claims on a link of n, among so many hosts.
func crowd(n, hosts int) (claims []*Claim) {
	random, all := rand.New(rand.NewPCG(1, 2)), make([]Host, hosts)
	for i := range n {
		c := &Claim{Stake: 0.2 + random.Float64(), Demand: 2 * random.ExpFloat64()}
		if hosts > 0 {
			c.Host = &all[i%hosts]
			c.Host.Stake = 1
		}
		claims = append(claims, c)
	}
	return claims
}

func TestADivisionAllocatesNothingOnceWarm(t *testing.T) {
	var a Allocator
	claims := crowd(200, 10)
	if n := testing.AllocsPerRun(10, func() { a.Divide(200, claims) }); n != 0 {
		t.Errorf("%v allocations", n)
	}
}

func BenchmarkDivide(b *testing.B) {
	for _, flows := range []int{8, 128, 2048} {
		for _, hosts := range []int{0, 8} {
			b.Run(fmt.Sprintf("flows=%d/hosts=%d", flows, hosts), func(b *testing.B) {
				var a Allocator
				claims := crowd(flows, hosts)
				b.ReportAllocs()
				for b.Loop() {
					a.Divide(float64(flows), claims)
				}
			})
		}
	}
}
