package integration

import (
	"fmt"
	"regexp"
	"strconv"
	"strings"
	"testing"
	"time"

	"acns/internal/lab/daemon"
	"acns/internal/lab/network"
)

// The crowd's packets take much of a core, so this test runs alone.
func TestDebugLogTracesChangesOfStateAtABoundedRate(t *testing.T) {
	const linesPerSecond = 20
	eachRigAlone(t, network.PathConfig{NAT: true}, func(r *rig) {
		r.acnsd = newDaemon(r, r.path.Router.Namespace, daemon.Router, r.config(rigFast))
		r.acnsd.Flags = []string{"--log-level", "debug"}
		startDaemon(r, r.acnsd)
		r.load(upload(r.path))
		line := regexp.MustCompile(fmt.Sprintf(`level=DEBUG msg="change of state" bottleneck=wan of=limit from=.+ to=window-limited flow=%v:\d+>%v:%d`,
			r.path.Client.IPv4, r.path.Server.IPv4, r.bulk.Port()))
		eventually(r, steeringPatience, "the log has "+line.String(), func() bool { return line.MatchString(r.acnsd.Log()) })
		r.finish()

		// Each flow of a crowd falls idle after each of its datagrams.
		start, before := time.Now(), len(r.acnsd.Log())
		r.startCrowd(false)
		log := r.acnsd.Log()[before:]
		lines, seconds, notShown := strings.Count(log, "\n"), int(time.Since(start).Seconds()), 0
		for _, match := range regexp.MustCompile(`not_shown=(\d+)`).FindAllStringSubmatch(log, -1) {
			n, err := strconv.Atoi(match[1])
			must(r, err)
			notShown += n
		}
		// The log's seconds are not the test's, so there is a part of one at each end.
		if lines < linesPerSecond || lines > linesPerSecond*(seconds+2) || notShown < lines {
			r.Errorf("in %d s the log grew by %d lines, and owned to %d more", seconds, lines, notShown)
		}
	})
}
