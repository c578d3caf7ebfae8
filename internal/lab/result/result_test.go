package result

import (
	"path/filepath"
	"reflect"
	"strings"
	"testing"
)

func TestDistribute(t *testing.T) {
	var values []float64
	for i := range 200 {
		values = append(values, float64(200-i))
	}
	d := Distribute(values)
	if d.Count != 200 || d.Mean != 100.5 || d.Median != 100 || d.P99 != 198 || d.Max != 200 || d.Percentiles[0] != 1 {
		t.Errorf("1 to 200 gives %+v", d)
	}
}

func TestJain(t *testing.T) {
	for want, rates := range map[float64][]float64{1: {3, 3, 3}, 0.25: {8, 0, 0, 0}, 0.8: {1, 3}, 0: {0, 0}} {
		if got := Jain(rates); got != want {
			t.Errorf("Jain(%v) = %g, want %g", rates, got, want)
		}
	}
}

func TestOnlyThisVersionIsRead(t *testing.T) {
	path := filepath.Join(t.TempDir(), "result.json")
	want := &Result{Version: Version, Scenario: "s", Cases: []Case{{Name: "c", Summary: Summary{GoodputMbps: 9.5}}}}
	if err := want.Write(path); err != nil {
		t.Fatal(err)
	}
	if got, err := Read(path); err != nil || !reflect.DeepEqual(got, want) {
		t.Errorf("read back %+v, %v", got, err)
	}
	if err := (&Result{Version: Version + 1}).Write(path); err != nil {
		t.Fatal(err)
	}
	if _, err := Read(path); err == nil || !strings.Contains(err.Error(), "version 2") {
		t.Errorf("a later version gives %v", err)
	}
}
