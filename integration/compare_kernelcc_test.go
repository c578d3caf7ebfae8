//go:build guest

package integration

import (
	"fmt"
	"testing"

	"acns/internal/lab/scenario"
)

// These tests need the kernel's own CUBIC, CDG and H-TCP, and a clock free of noise.
// `acnslab vm test` gives them both.

// kernelCDG starts a scenario with a case for each CDG. The kernel's has loss
// tolerance off by default, so ours does too.
const kernelCDG = `
version: 1
queue: fifo
duration: 25s
cases:
  - {name: kernel, flows: [{name: bulk, variant: cdg, sender: kernel, count: %[1]d}]}
  - {name: ours, flows: [{name: bulk, variant: cdg, sender: plain, count: %[1]d, agent: {cdg: {loss_tolerance: false}}}]}
`

// kernelHTCP gives H-TCP a buffer of one bandwidth-delay product. The kernel
// scales its increase by the least RTT, and we by the current one, which a full
// buffer doubles. So the two compete where neither scales: the kernel's at its
// reference of 100 ms, and ours with scaling off.
const kernelHTCP = `
version: 1
queue: fifo
duration: 30s
warmup: 5s
link: {rate: 10mbit, rtt: 80ms, buffer: 100kB}
cases:
  - {name: kernel, flows: [{name: bulk, variant: htcp, sender: kernel}]}
  - {name: ours, flows: [{name: bulk, variant: htcp, sender: plain}]}
  - name: both
    duration: 45s
    link: {rtt: 100ms, buffer: 125kB}
    flows:
      - {name: kernel, variant: htcp, sender: kernel}
      - {name: ours, variant: htcp, sender: plain, agent: {htcp: {rtt_scaling: false}}}
targets:
  - {case: ours, metric: goodput, over: {case: kernel}, min: 0.95, max: 1.05}
  - {case: ours, metric: delay_median, over: {case: kernel}, min: 0.67, max: 1.5}
  - {case: ours, metric: cycle, flow: bulk, over: {case: kernel}, min: 0.67, max: 1.5}
  - {case: both, metric: goodput, flow: ours, over: {flow: kernel}, min: 0.67, max: 1.5}
`

// kernelCubic gives CUBIC the same buffer, alone and against the other.
const kernelCubic = `
version: 1
queue: fifo
duration: 30s
warmup: 5s
link: {rate: 10mbit, rtt: 80ms, buffer: 100kB}
cases:
  - {name: kernel, flows: [{name: bulk, variant: cubic, sender: kernel}]}
  - {name: ours, flows: [{name: bulk, variant: cubic, sender: plain}]}
  - name: both
    duration: 45s
    link: {rtt: 40ms, buffer: 50kB}
    flows:
      - {name: kernel, variant: cubic, sender: kernel, count: 2}
      - {name: ours, variant: cubic, sender: plain, count: 2}
targets:
  - {case: ours, metric: goodput, over: {case: kernel}, min: 0.95, max: 1.05}
  - {case: ours, metric: delay_median, over: {case: kernel}, min: 0.8, max: 1.25}
  - {case: ours, metric: cycle, flow: bulk, over: {case: kernel}, min: 0.67, max: 1.5}
  - {case: both, metric: goodput, flow: ours, over: {flow: kernel}, min: 0.67, max: 1.5}
`

func TestKernelCC(t *testing.T) {
	// CDG backs off at random, so its bounds are wide.
	for name, yaml := range map[string]string{
		"cdg-one-flow": fmt.Sprintf(kernelCDG, 1) + `
targets:
  - {case: ours, metric: goodput, over: {case: kernel}, min: 0.85, max: 1.18}
  - {case: ours, metric: rtt, over: {case: kernel}, min: 0.8, max: 1.25}`,
		"cdg-four-flows": fmt.Sprintf(kernelCDG, 4) + `
targets:
  - {case: ours, metric: goodput, over: {case: kernel}, min: 0.95, max: 1.05}
  - {case: ours, metric: rtt, over: {case: kernel}, min: 0.5, max: 2}`,
		"cdg-random-loss": fmt.Sprintf(kernelCDG, 1) + `
link: {loss: 1%}
targets:
  - {case: ours, metric: goodput, over: {case: kernel}, min: 0.67, max: 1.5}`,
		"htcp":  kernelHTCP,
		"cubic": kernelCubic,
	} {
		t.Run(name, func(t *testing.T) {
			s, err := scenario.Parse(name, []byte(yaml))
			must(t, err)
			r := runInLab(t, s, 1)
			for _, c := range r.Cases {
				t.Logf("%s: %.2f Mbit/s, median delay %.1f ms", c.Name, c.Summary.GoodputMbps, c.Summary.Delay.Median)
			}
			if len(r.Targets) == 0 {
				t.Error("nothing was judged")
			}
			for _, target := range r.Targets {
				report := t.Logf
				if !target.Met {
					report = t.Errorf
				}
				report("%s: %.2f, want %s %s", target.Name, target.Measured, target.Goal, target.Problem)
			}
		})
	}
}
