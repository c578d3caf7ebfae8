package cli

import (
	"context"
	"io"
	"log/slog"

	"github.com/spf13/cobra"

	"acns/config"
	"acns/internal/cli/check"
	"acns/internal/cli/top"
	"acns/internal/cli/view"
	"acns/internal/status"
	"acns/internal/status/control"
	"acns/internal/status/metrics"
	"acns/internal/sys/version"
)

// HostDaemon is a running agent. Status and Connections are called
// concurrently with each other and with Reload.
type HostDaemon interface {
	Status() status.Host
	Connections() []status.Connection
	Reload(cfg config.Host) error
	Close() error
}

// Host returns acns-agent's command line. start and probe are as for Router.
func Host[D HostDaemon](
	start func(context.Context, config.Host, *slog.Logger) (D, error),
	probe func(config.Host) []status.Finding,
) *cobra.Command {
	root := &cobra.Command{
		Use:   "acns-agent",
		Short: "Make this host's TCP connections speak ACNS",
		Long: "While acns-agent runs, new TCP connections in its network namespace negotiate\n" +
			"ACNS, and obey the routers that run acnsd. With other peers they are plain TCP.\n\n" +
			"Without a command it runs in the foreground, and needs no configuration file.\n" +
			"SIGHUP reloads the configuration. SIGTERM and SIGINT put back all that it\n" +
			"changed, and stop it.",
		Example: "  acns-agent check\n  acns-agent --config host.yaml",
	}
	p := &program[config.Host]{
		name:        root.Use,
		defaultPath: "/etc/acns/host.yaml",
		withoutFile: func() (config.Host, error) { return config.DefaultHost(), nil },
		control:     func() string { return config.DefaultHost().Control },
		parse:       config.LoadHost,
		endpoints:   func(cfg config.Host) endpoints { return endpoints{control: cfg.Control, metrics: cfg.Metrics} },
		needs:       func(config.Host) check.Capabilities { return check.HostNeeds },
		start: func(ctx context.Context, cfg config.Host, log *slog.Logger, reloadError func() string) (service[config.Host], error) {
			d, err := start(ctx, cfg, log)
			if err != nil {
				return service[config.Host]{}, err
			}
			return hostService(d, reloadError), nil
		},
		checkFile:    check.HostFile,
		checkMachine: func(cfg config.Host, m check.Machine) []status.Finding { return check.Host(cfg, m, probe) },
		status:       hostStatus,
		flows:        hostFlows,
		top:          top.Host,
	}
	return p.command(root, hostInit())
}

func hostService(d HostDaemon, reloadError func() string) service[config.Host] {
	state := func() status.Host {
		s := d.Status()
		s.Version, s.ReloadError = version.String(), reloadError()
		return s
	}
	return service[config.Host]{control: control.HostHandler(state, d.Connections), metrics: metrics.Host(state), reload: d.Reload, close: d.Close}
}

func hostStatus(cmd *cobra.Command, client control.Client, asJSON bool) error {
	state, err := client.Host(cmd.Context())
	switch {
	case err != nil:
		return err
	case asJSON:
		return printJSON(cmd.OutOrStdout(), state)
	}
	return printLines(cmd.OutOrStdout(), view.Host(&state))
}

func hostFlows(cmd *cobra.Command, client control.Client, limit int, asJSON bool) error {
	connections, err := client.Connections(cmd.Context(), limit)
	switch {
	case err != nil:
		return err
	case asJSON:
		return printJSON(cmd.OutOrStdout(), connections)
	}
	return printLines(cmd.OutOrStdout(), view.Connections(connections))
}

func hostInit() *cobra.Command {
	return &cobra.Command{
		Use:     "init",
		Short:   "Print a starting configuration for this machine",
		Example: "  acns-agent init | sudo tee /etc/acns/host.yaml",
		Args:    cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			machine, err := check.Inspect()
			if err != nil {
				return err
			}
			_, err = io.WriteString(cmd.OutOrStdout(), check.DraftHost(machine))
			return outputError(err)
		},
	}
}
