package cli

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/signal"
	"syscall"
	"time"

	"github.com/gdamore/tcell/v2"
	"github.com/spf13/cobra"
	"golang.org/x/term"

	"acns/internal/cli/top"
	"acns/internal/status/control"
)

// query makes cmd a command that asks the running daemon.
func (p *program[Config]) query(cmd *cobra.Command, run func(*cobra.Command, control.Client) error) *cobra.Command {
	var socket string
	cmd.Flags().StringVar(&socket, "control", "", "the daemon's control `socket` (default: the one in the configuration file)")
	cmd.Args, cmd.PreRun = cobra.NoArgs, interruptible
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if socket != "" {
			return run(cmd, control.Client{Path: socket})
		}
		// The default file may be absent, private or broken while the daemon runs
		// well. Another file names another daemon, for which we must not guess.
		cfg, err := p.parse(p.path)
		if err != nil && p.path != p.defaultPath {
			return fmt.Errorf("%w\nthe file does not say where the daemon is; name its socket with --control", err)
		}
		if err != nil {
			if !errors.Is(err, fs.ErrNotExist) && !errors.Is(err, fs.ErrPermission) {
				cmd.PrintErrf("%s: %s has mistakes (see \"%[1]s check\"); trying the default socket\n", p.name, p.path)
			}
			return run(cmd, control.Client{Path: p.control()})
		}
		return run(cmd, control.Client{Path: p.endpoints(cfg).control})
	}
	return cmd
}

func (p *program[Config]) statusCommand() *cobra.Command {
	var asJSON bool
	cmd := &cobra.Command{Use: "status", Short: "Show the state of the running daemon"}
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	return p.query(cmd, func(cmd *cobra.Command, client control.Client) error { return p.status(cmd, client, asJSON) })
}

func (p *program[Config]) flowsCommand() *cobra.Command {
	var asJSON bool
	var limit int
	cmd := &cobra.Command{Use: "flows", Short: "List the flows that the running daemon knows, busiest first"}
	cmd.Flags().BoolVar(&asJSON, "json", false, "print JSON")
	cmd.Flags().IntVarP(&limit, "limit", "n", 0, "list only the busiest `count` (default: all)")
	return p.query(cmd, func(cmd *cobra.Command, client control.Client) error {
		if limit < 0 {
			return fmt.Errorf("--limit %d is negative; give a count, or 0 for all", limit)
		}
		return p.flows(cmd, client, limit, asJSON)
	})
}

func (p *program[Config]) topCommand() *cobra.Command {
	const shortest = 50 * time.Millisecond
	var interval time.Duration
	cmd := &cobra.Command{
		Use:   "top",
		Short: "Watch delay and flows live",
		Long: "Top graphs the queueing delay and lists the busiest flows, live.\n" +
			"Keys: q quits, space pauses, the arrows scroll, and tab shows the next graph.",
	}
	cmd.Flags().DurationVarP(&interval, "interval", "i", 500*time.Millisecond, "`time` between readings")
	return p.query(cmd, func(cmd *cobra.Command, client control.Client) error {
		if interval < shortest {
			return fmt.Errorf("--interval %v is too short; give %v or more", interval, shortest)
		}
		ctx, stop := signal.NotifyContext(cmd.Context(), os.Interrupt, syscall.SIGTERM, syscall.SIGHUP, syscall.SIGQUIT)
		defer stop()
		source := p.top(client)
		if _, err := source(ctx); err != nil {
			return err
		}
		if out, isFile := cmd.OutOrStdout().(*os.File); !isFile || !term.IsTerminal(int(out.Fd())) {
			return errors.New(`top needs a terminal; in a script, use "status --json" or "flows --json"`)
		}
		screen, err := tcell.NewScreen()
		if err == nil {
			err = screen.Init()
		}
		if err != nil {
			return fmt.Errorf("cannot draw on this terminal (TERM=%s): %w; try TERM=xterm", os.Getenv("TERM"), err)
		}
		top.Run(ctx, screen, source, interval)
		return nil
	})
}
