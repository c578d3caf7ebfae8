package cli

import (
	"context"
	"io/fs"
	"log/slog"
	"time"

	"github.com/spf13/cobra"

	"acns/config"
	"acns/internal/cli/check"
	"acns/internal/cli/top"
	"acns/internal/cli/view"
	"acns/internal/cli/web"
	"acns/internal/status"
	"acns/internal/status/control"
	"acns/internal/status/metrics"
	"acns/internal/sys/version"
)

// RouterDaemon is a running router. Status and Flows are called concurrently
// with each other and with Reload.
type RouterDaemon interface {
	Status() status.Router
	Flows() []status.Flow
	Reload(cfg config.Router) error
	Close() error
}

// Router returns acnsd's command line. start returns once the daemon is ready;
// probe checks the kernel and changes nothing.
func Router[D RouterDaemon](
	start func(context.Context, config.Router, *slog.Logger) (D, error),
	probe func(config.Router) []status.Finding,
) *cobra.Command {
	root := &cobra.Command{
		Use:   "acnsd",
		Short: "Keep a router's bottleneck full, its queue short and its shares fair",
		Long: "acnsd governs the queues of a router's slow links. It steers TCP by its receive\n" +
			"window, commands the senders that run acns-agent, and gives each other busy\n" +
			"flow a queue of its own. Light flows, such as calls, pass the queue.\n\n" +
			"Without a command it runs in the foreground. SIGHUP reloads the configuration.\n" +
			"SIGTERM and SIGINT put back all that it changed, and stop it.\n\n" +
			"Variables such as ACNS_RATE and ACNS_DATAPLANE override the file, and flags\n" +
			"override both.",
		Example: "  acnsd --interface wan\n" +
			"  acnsd init --rate 19mbit --download 95mbit > router.yaml\n" +
			"  acnsd check --config router.yaml\n" +
			"  acnsd --config router.yaml",
	}
	var watchOnly bool
	root.Flags().BoolVar(&watchOnly, "watch-only", false, "compute and report, but change no packet and no qdisc")

	outside := newOverrides()
	parse := func(path string) (config.Router, error) {
		cfg, err := outside.load(path)
		if watchOnly {
			cfg = cfg.Watching()
		}
		return cfg, err
	}
	p := &program[config.Router]{
		name:        root.Use,
		defaultPath: "/etc/acns/router.yaml",
		settings:    outside.flags,
		parse:       parse,
		withoutFile: func() (config.Router, error) {
			if !outside.suffice() {
				return config.Router{}, fs.ErrNotExist
			}
			return parse("")
		},
		control:   outside.control,
		endpoints: func(cfg config.Router) endpoints { return endpoints{cfg.Control, cfg.Metrics, cfg.Web} },
		needs:     check.RouterNeeds,
		start: func(ctx context.Context, cfg config.Router, log *slog.Logger, reloadError func() string) (service[config.Router], error) {
			d, err := start(ctx, cfg, log)
			if err != nil {
				return service[config.Router]{}, err
			}
			return routerService(d, reloadError), nil
		},
		checkFile:    check.RouterFile,
		checkMachine: func(cfg config.Router, m check.Machine) []status.Finding { return check.Router(cfg, m, probe) },
		status:       routerStatus,
		flows:        routerFlows,
		top:          top.Router,
	}
	return p.command(root, routerInit())
}

func routerService(d RouterDaemon, reloadError func() string) service[config.Router] {
	state := func() status.Router {
		s := d.Status()
		s.Version, s.ReloadError = version.String(), reloadError()
		return s
	}
	return service[config.Router]{control.RouterHandler(state, d.Flows), metrics.Router(state), web.Daemon{Status: state, Flows: d.Flows}, d.Reload, d.Close}
}

func routerStatus(cmd *cobra.Command, client control.Client, asJSON bool) error {
	const window = 500 * time.Millisecond // over which throughput is measured
	before, err := client.Router(cmd.Context())
	if err != nil {
		return err
	}
	if asJSON {
		return printJSON(cmd.OutOrStdout(), before)
	}
	time.Sleep(window)
	after, err := client.Router(cmd.Context())
	if err != nil {
		return err
	}
	return printLines(cmd.OutOrStdout(), view.Router(&before, &after))
}

func routerFlows(cmd *cobra.Command, client control.Client, limit int, asJSON bool) error {
	flows, err := client.Flows(cmd.Context(), limit)
	switch {
	case err != nil:
		return err
	case asJSON:
		return printJSON(cmd.OutOrStdout(), flows)
	}
	return printLines(cmd.OutOrStdout(), view.Flows(flows))
}
