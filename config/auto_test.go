package config_test

import (
	"net/netip"
	"slices"
	"testing"

	"acns/config"
)

func TestEitherRateMayBeAuto(t *testing.T) {
	const open, mbit = 10e9 / 8, 125_000
	type rate struct {
		auto               bool
		start, least, most uint64
	}
	for entry, want := range map[string][]rate{
		"rate: auto, download: auto":                                    {{true, open, 0, 0}, {true, open, 0, 0}},
		"rate: AUTO, min_rate: 1mbit, max_rate: 8mbit, download: 2mbit": {{true, 8 * mbit, mbit, 8 * mbit}, {false, 2 * mbit, 0, 0}},
		"download: {rate: auto, min_rate: 1mbit}":                       {{}, {true, open, mbit, 0}},
	} {
		cfg, err := config.ParseRouter("f.yaml", []byte("bottlenecks: [{interface: wan, "+entry+"}]"))
		var got []rate
		for _, b := range cfg.Bottlenecks {
			got = append(got, rate{b.Auto, uint64(b.Rate), uint64(b.MinRate), uint64(b.MaxRate)})
		}
		if err != nil || !slices.Equal(got, want) {
			t.Errorf("%s gives %v, %v; want %v", entry, got, err, want)
		}
	}
}

func TestProbesBelongToTheirInterface(t *testing.T) {
	cfg, err := config.ParseRouter("f.yaml", []byte(oneLink+"    download: auto\n    probe: 192.0.2.1\n"))
	if want := []netip.Addr{netip.MustParseAddr("192.0.2.1")}; err != nil || !slices.Equal(cfg.Probes["wan"], want) {
		t.Errorf("got %v, %v", cfg.Probes, err)
	}
}

func TestOnlyTheEntryThatAsksFindsAWitness(t *testing.T) {
	for _, auto := range []string{"auto", "AUTO", "[auto]"} {
		cfg, err := config.ParseRouter("f.yaml", []byte("bottlenecks: [{interface: wan, rate: auto, probe: "+auto+"}, {interface: lte, rate: auto}]"))
		if err != nil || !cfg.AutoProbes["wan"] || cfg.AutoProbes["lte"] || len(cfg.Probes) != 0 {
			t.Errorf("%s gives %v and %v, %v", auto, cfg.AutoProbes, cfg.Probes, err)
		}
	}
}

func TestMistakesAboutAuto(t *testing.T) {
	const auto = oneLink + "    rate: auto\n"
	for _, m := range []mistake{
		{oneLink + "    rate: 5mbit\n    max_rate: 9mbit\n", 4, "bottlenecks[0].max_rate", "rate: auto"},
		{auto + "    min_rate: 9mbit\n    max_rate: 5mbit\n", 5, "bottlenecks[0].max_rate", "swap"},
		{oneLink + "    rate: 5mbit\n    probe: [192.0.2.1]\n", 4, "bottlenecks[0].probe[0]", "download: auto"},
		{auto + "    probe: [example.org]\n", 4, "bottlenecks[0].probe[0]", "not a name"},
		{auto + "    probe: [192.0.2.1, auto]\n", 4, "bottlenecks[0].probe[1]", "either auto or the addresses"},
		{oneLink + "    rate: 5mbit\n    probe: [auto]\n", 4, "bottlenecks[0].probe[0]", "download: auto"},
		{auto + "    probe: [127.0.0.1]\n", 4, "bottlenecks[0].probe[0]", "beyond the link"},
	} {
		_, err := config.ParseRouter("f.yaml", []byte(m.text))
		m.check(t, err)
	}
}
