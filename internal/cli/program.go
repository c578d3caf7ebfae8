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
	needsFile   bool   // the defaults alone are not enough to run
	defaults    func() Config
	parse       func(path string) (Config, error)
	endpoints   func(Config) endpoints
	needs       func(Config) check.Capabilities
	start       func(ctx context.Context, cfg Config, log *slog.Logger, reloadError func() string) (service[Config], error)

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
	root.AddCommand(initCommand, p.checkCommand(), p.statusCommand(), p.flowsCommand(), p.topCommand())
	return root
}

// load reads the configuration. Only the default file may be missing, and only
// where the defaults will do.
func (p *program[Config]) load() (Config, error) {
	cfg, err := p.parse(p.path)
	if !errors.Is(err, fs.ErrNotExist) {
		return cfg, err
	}
	if _, absent := os.Lstat(p.path); absent != nil && p.path == p.defaultPath && !p.needsFile {
		return p.defaults(), nil
	}
	return cfg, fmt.Errorf(`%w; name the file with --config, or start one with "%s init"`, err, p.name)
}
