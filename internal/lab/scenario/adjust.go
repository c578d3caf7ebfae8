package scenario

import (
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"

	"go.yaml.in/yaml/v3"

	"acns/config"
	"acns/internal/sys/yamlfile"
)

// Adjustments change a scenario from the command line.
type Adjustments struct {
	// Cases are those to keep. Empty keeps all.
	Cases []string
	// Duration, if not zero, replaces every case's. A warm-up that would take
	// more than half of it is cut to that half.
	Duration time.Duration
	// Set holds assignments such as link.rate=50mbit, whose value is YAML.
	Set []string
}

// Adjust applies a to the scenario's cases. It may leave none.
func (s *Scenario) Adjust(a Adjustments) error {
	if len(a.Cases) > 0 {
		s.Cases = slices.DeleteFunc(s.Cases, func(c Case) bool { return !slices.Contains(a.Cases, c.Name) })
	}
	for i := range s.Cases {
		c := &s.Cases[i]
		if a.Duration != 0 {
			c.Duration, c.Warmup = a.Duration, min(c.Warmup, a.Duration/2)
		}
		for _, assignment := range a.Set {
			if err := c.set(assignment); err != nil {
				return fmt.Errorf("%s: %w", assignment, err)
			}
		}
		c.nameTraffic()
		if err := c.Validate(); err != nil {
			return fmt.Errorf("%s, case %s: %w", s.Name, c.Name, err)
		}
	}
	return nil
}

func (c *Case) set(assignment string) error {
	path, text, _ := strings.Cut(assignment, "=")
	node, wrong := yamlfile.Parse([]byte(text))
	if wrong != nil {
		return errors.New(wrong.Message)
	}
	if node == nil {
		return errors.New("write a key and a value, as in link.rate=50mbit")
	}
	for _, key := range slices.Backward(strings.Split(path, ".")) {
		node = &yaml.Node{Kind: yaml.MappingNode, Content: []*yaml.Node{{Kind: yaml.ScalarNode, Value: key}, node}}
	}
	keys := c.fields()
	delete(keys, "name")
	err := keys.decode(value{node: node})
	if placed, ok := errors.AsType[*config.Error](err); ok {
		return errors.New(placed.Message)
	}
	return err
}
