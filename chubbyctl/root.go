package main

import (
	"cmp"
	"context"
	"io"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/internal/version"
)

const defaultWait = 10 * time.Second

// app is one run of the program: its streams and the flags that every command has.
type app struct {
	stdin          io.Reader
	stdout, stderr io.Writer

	cell, token string
	otherCells  []string
	tls         tlsFlags
	json        bool
	wait        time.Duration

	// started tells a command's own errors from those of parsing its command line.
	started bool
}

// run runs a command line and returns the exit status.
func (a *app) run(args []string) int {
	root := a.rootCommand()
	root.SetArgs(args)
	cmd, err := root.ExecuteContextC(context.Background())
	if err != nil && !a.started {
		err = usagef("%w; see '%s --help'", err, cmd.CommandPath())
	}
	return a.report(err)
}

func (a *app) rootCommand() *cobra.Command {
	root := &cobra.Command{
		Use:   "chubbyctl",
		Short: "Files, locks, elections and service names in a Chubby cell",
		Long: `Files, locks, elections and service names in a Chubby cell.

Paths look like /ls/local/dir/file, where "local" is the cell you are connected to.

Exit status:
  0  success                          4  conflict: exists, busy, stale
  1  other error                      5  permission denied
  2  usage, bad input, over a limit   6  cell unavailable, or outcome unknown
  3  not found                        7  lock lost`,
		Example: `  chubbyctl put -p /ls/local/app/colour blue
  chubbyctl lock /ls/local/app/backup -- ./backup.sh
  chubbyctl elect primary.db --addr 192.0.2.1:5432 -- ./serve
  chubbyctl lookup primary.db`,
		Version:                    version.String(),
		SilenceErrors:              true,
		SilenceUsage:               true,
		SuggestionsMinimumDistance: 2,
	}
	root.SetIn(a.stdin)
	root.SetOut(a.stdout)
	root.SetErr(a.stderr)
	flags := root.PersistentFlags()
	flags.StringVar(&a.cell, "cell", cmp.Or(os.Getenv("CHUBBY_CELL"), "127.0.0.1"),
		"replicas or proxies, as `ADDR[,ADDR...]`, or a DNS name that lists them; also CHUBBY_CELL")
	flags.StringArrayVar(&a.otherCells, "cells", strings.Fields(os.Getenv("CHUBBY_CELLS")),
		"another cell, for paths /ls/NAME/..., as `NAME=ADDR[,ADDR...]`; may be repeated; also CHUBBY_CELLS, with spaces between")
	flags.StringVar(&a.token, "token", "", "a user's `TOKEN`; also CHUBBY_TOKEN, which other users of this machine cannot see")
	a.tls.define(flags)
	flags.BoolVar(&a.json, "json", false, "print JSON, for programs")
	flags.DurationVar(&a.wait, "wait", defaultWait, "how long to wait for a cell that is unavailable")

	root.AddCommand(
		a.putCommand(),
		a.catCommand(),
		a.statCommand(),
		a.lsCommand(),
		a.treeCommand(),
		a.mkdirCommand(),
		a.rmCommand(),
		a.watchCommand(),
		a.lockCommand(),
		a.electCommand(),
		a.registerCommand(),
		a.lookupCommand(),
		a.sequencerCommand(),
		a.dnsCommand(),
		a.statusCommand(),
		a.topCommand(),
		a.sessionsCommand(),
		a.locksCommand(),
		a.readyCommand(),
		a.whoamiCommand(),
		a.userCommand(),
		a.aclCommand(),
		a.quotaCommand(),
		a.certsCommand(),
		a.memberCommand(),
		a.verifyCommand(),
		a.backupCommand(),
		a.exportCommand(),
		a.importCommand(),
		a.mirrorCommand(),
	)
	root.InitDefaultCompletionCmd() // Now, so that a misspelled shell is an error too.
	a.prepare(root)
	return root
}

// prepare gives cmd and those below it the behaviour that all commands share.
func (a *app) prepare(cmd *cobra.Command) {
	for _, sub := range cmd.Commands() {
		a.prepare(sub)
	}
	run := cmd.RunE
	if run == nil {
		// Left to itself, cobra answers a misspelled subcommand with help and success.
		cmd.Args, cmd.RunE = cobra.ArbitraryArgs, needSubcommand
		return
	}
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if a.wait <= 0 {
			return usagef("--wait must be more than 0")
		}
		// An empty token, from a variable that is not set, must not make the caller somebody else.
		if cmd.Flags().Changed("token") && strings.TrimSpace(a.token) == "" {
			return usagef("--token is empty")
		}
		a.started = true
		return run(cmd, args)
	}
}

func needSubcommand(cmd *cobra.Command, args []string) error {
	if len(args) == 0 {
		cmd.SetOut(cmd.ErrOrStderr())
		return cmp.Or(cmd.Help(), error(exitStatus(exitUsage)))
	}
	cmd.SuggestionsMinimumDistance = 2
	if similar := cmd.SuggestionsFor(args[0]); len(similar) > 0 {
		return usagef("unknown command %.100q (did you mean %s?)", args[0], strings.Join(similar, " or "))
	}
	return usagef("unknown command %.100q", args[0])
}

// usagef returns an error for bad input.
func usagef(format string, args ...any) error { return api.Errorf(api.ErrInvalid, format, args...) }
