package cli

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"net/http"
	"os"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"acns/internal/cli/check"
	"acns/internal/cli/top"
	"acns/internal/cli/web"
	"acns/internal/status"
	"acns/internal/status/control"
)

// program is what differs between the two daemons' command lines.
type program[Config any] struct {
	name        string
	defaultPath string // of the configuration file
	// settings are the flags that override the file, if there are any.
	settings *pflag.FlagSet
	parse    func(path string) (Config, error)
	// withoutFile returns the configuration where the default file is absent. It
	// returns fs.ErrNotExist if that will not do.
	withoutFile func() (Config, error)
	// control returns the daemon's socket where no file names it.
	control   func() string
	endpoints func(Config) endpoints
	needs     func(Config) check.Capabilities
	start     func(ctx context.Context, cfg Config, log *slog.Logger, reloadError func() string) (service[Config], error)

	checkFile    func(Config) []status.Finding
	checkMachine func(Config, check.Machine) []status.Finding
	status       func(cmd *cobra.Command, client control.Client, asJSON bool) error
	flows        func(cmd *cobra.Command, client control.Client, limit int, asJSON bool) error
	top          func(control.Client) top.Source

	path string // the --config flag
}

// endpoints are the settings that this package acts on, not the daemon.
type endpoints struct{ control, metrics, web string }

// service is a started daemon.
type service[Config any] struct {
	control, metrics http.Handler
	web              web.Daemon // zero in the agent
	reload           func(Config) error
	close            func() error
}

// command completes root, which runs the daemon, with the subcommands.
func (p *program[Config]) command(root, initCommand *cobra.Command) *cobra.Command {
	root.PersistentFlags().StringVarP(&p.path, "config", "c", p.defaultPath, "configuration `file`")
	cobra.CheckErr(root.MarkPersistentFlagFilename("config", "yaml", "yml"))
	var logs logFlags
	logs.register(root)
	root.RunE = func(cmd *cobra.Command, _ []string) error {
		log, err := logs.logger(cmd.ErrOrStderr())
		if err != nil {
			return err
		}
		return p.serve(cmd.Context(), log)
	}
	checkCommand := p.checkCommand()
	root.Flags().AddFlagSet(p.settings)
	checkCommand.Flags().AddFlagSet(p.settings)
	root.AddCommand(initCommand, checkCommand, p.statusCommand(), p.flowsCommand(), p.topCommand())
	return root
}

// load reads the configuration. Only the default file may be missing, and only
// where the rest will do.
func (p *program[Config]) load() (Config, error) {
	if p.path == "" {
		var none Config
		return none, errors.New("--config is empty; name a file")
	}
	cfg, err := p.parse(p.path)
	if !errors.Is(err, fs.ErrNotExist) {
		return cfg, err
	}
	if _, absent := os.Lstat(p.path); absent != nil && p.path == p.defaultPath {
		if cfg, err := p.withoutFile(); !errors.Is(err, fs.ErrNotExist) {
			return cfg, err
		}
	}
	return cfg, fmt.Errorf(`%w; name the file with --config, or start one with "%s init"`, err, p.name)
}
