package config

import (
	"fmt"
	"math"
	"math/bits"
	"time"

	"acns/marker"
)

// routerFile is the layout of router.yaml.
type routerFile struct {
	common       `mapstructure:",squash"`
	Bottlenecks  []bottleneckEntry `mapstructure:"bottlenecks"`
	Rules        []ruleEntry       `mapstructure:"rules"`
	Law          value             `mapstructure:"law"`
	Target       value             `mapstructure:"target"`
	VP           value             `mapstructure:"v_p"`
	VA           value             `mapstructure:"v_a"`
	PMax         value             `mapstructure:"p_max"`
	FreezeFrom   value             `mapstructure:"freeze_from"`
	FallbackFrom value             `mapstructure:"fallback_from"`
	Steer        value             `mapstructure:"steer"`
	Express      value             `mapstructure:"express"`
	Dataplane    value             `mapstructure:"dataplane"`
	WatchOnly    value             `mapstructure:"watch_only"`
	MaxFlows     value             `mapstructure:"max_flows"`
	MarkMask     value             `mapstructure:"mark_mask"`
	QueueBase    value             `mapstructure:"queue_base"`
	Queues       value             `mapstructure:"queues"`
	Web          value             `mapstructure:"web"`
}

// Limits of router.yaml.
const (
	maxBottlenecks = 64
	maxQueues      = 64
	maxRules       = 256
	minMarkBits    = 3
)

// DefaultRouter returns the settings that apply where the file is silent. It
// has no bottleneck.
func DefaultRouter() Router {
	return Router{
		Law:       marker.DefaultParams(),
		Dataplane: NFQueue,
		MaxFlows:  131072,
		MarkMask:  0x0f000000,
		QueueBase: 4100,
		Control:   "/run/acns/acnsd.sock",
	}
}

// LoadRouter reads acnsd's configuration from a file. Mistakes in it are
// reported as *Error.
func LoadRouter(path string) (Router, error) {
	data, err := readFile(path)
	if err != nil {
		return Router{}, err
	}
	return ParseRouter(path, data)
}

// ParseRouter is LoadRouter for the contents of the file at path.
func ParseRouter(path string, data []byte) (Router, error) { return parseRouter(path, data, nil) }

func parseRouter(path string, data []byte, overrides []Override) (Router, error) {
	r := &report{file: path}
	var file routerFile
	if decode(r, data, &file); r.failed() {
		return Router{}, r.err()
	}
	if file.override(r, overrides); r.failed() {
		return Router{}, r.err()
	}
	cfg := file.router(r)
	if r.failed() {
		return Router{}, r.err()
	}
	return cfg, nil
}

func (f *routerFile) router(r *report) Router {
	cfg := DefaultRouter()
	f.read(r, &cfg.Control, &cfg.Metrics)
	set(r, &cfg.Web, f.Web, listenAddress)
	if cfg.Web != "" && cfg.Web == cfg.Metrics {
		r.fail(later(f.Web, f.Metrics), "web and metrics have the same address; give each a port of its own")
	}
	f.readLaw(r, &cfg.Law)
	inherited := Bottleneck{Steer: cfg.Law.Law == marker.Share, Express: true}
	set(r, &inherited.Steer, f.Steer, boolean)
	set(r, &inherited.Express, f.Express, boolean)
	cfg.Bottlenecks = readBottlenecks(r, f.Bottlenecks, inherited)
	readProbes(r, f.Bottlenecks, &cfg)
	cfg.Rules = readRules(r, f.Rules, cfg.Law.PriorityScale)
	set(r, &cfg.Dataplane, f.Dataplane, choice(map[string]Dataplane{"nfqueue": NFQueue, "ebpf": EBPF}))
	set(r, &cfg.WatchOnly, f.WatchOnly, boolean)
	set(r, &cfg.MaxFlows, f.MaxFlows, integer(16, 1<<22))
	set(r, &cfg.MarkMask, f.MarkMask, markMask)
	set(r, &cfg.Queues, f.Queues, orAuto(integer(1, maxQueues)))
	// Room is left for every queue that the other limits allow.
	set(r, &cfg.QueueBase, f.QueueBase, integer[uint16](0, math.MaxUint16+1-2*maxBottlenecks*maxQueues))
	if cfg.WatchOnly {
		return cfg.Watching()
	}
	return cfg
}

var targetDelay = orAuto(duration(100*time.Microsecond, time.Second))

func ratio(low, high float64) parser[marker.Ratio] {
	return func(text string) (marker.Ratio, error) {
		f, err := number(low, high)(text)
		return marker.RatioOf(f), err
	}
}

func (f *routerFile) readLaw(r *report, law *marker.Params) {
	set(r, &law.Law, f.Law, choice(map[string]marker.Law{"share": marker.Share, "paper": marker.Paper}))
	set(r, &law.Target, f.Target, targetDelay)
	set(r, &law.PriorityScale, f.PMax, integer(1, marker.MaxPriority))

	// The factors add up to one, so either gives the other.
	const unset, tolerance = -1, 1e-6
	var vp, va float64 = unset, unset
	set(r, &vp, f.VP, number(0, 1))
	set(r, &va, f.VA, number(0, 1))
	switch {
	case vp != unset && va != unset && math.Abs(vp+va-1) > tolerance:
		r.fail(later(f.VP, f.VA), "v_p (%g) and v_a (%g) add up to %.6g, not 1; change one, or give only one and the other follows", vp, va, vp+va)
	case vp != unset:
		law.PriorityFactor = marker.RatioOf(vp)
	case va != unset:
		law.PriorityFactor = marker.One - marker.RatioOf(va)
	}
	law.AgeFactor = marker.One - law.PriorityFactor

	set(r, &law.FreezeFrom, f.FreezeFrom, ratio(0.01, 100))
	set(r, &law.FallbackFrom, f.FallbackFrom, ratio(0.01, 100))
	if law.FreezeFrom > law.FallbackFrom {
		r.fail(later(f.FreezeFrom, f.FallbackFrom), "freeze_from (%.4g) is above fallback_from (%.4g); freeze is the milder command, so make it the lower",
			law.FreezeFrom.Float(), law.FallbackFrom.Float())
	}
}

func markMask(text string) (uint32, error) {
	if n, err := parseInteger(text); err == nil && n > 0 && n <= math.MaxUint32 {
		mask := uint32(n)
		if run := mask >> bits.TrailingZeros32(mask); run&(run+1) == 0 && bits.OnesCount32(mask) >= minMarkBits {
			return mask, nil
		}
	}
	return 0, fmt.Errorf("%s will not do; write a 32-bit mask of at least %d adjacent bits, such as %#08x", quote(text), minMarkBits, DefaultRouter().MarkMask)
}
