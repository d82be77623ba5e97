package main

import (
	"os"
	"os/signal"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/chubby/chubby/chubbyctl/internal/job"
)

// oneThenCommand accepts one argument, and after "--" a command.
func oneThenCommand(what string, required bool) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		dash := cmd.ArgsLenAtDash()
		switch {
		case len(args) == 0 || dash == 0:
			return usagef("%s is missing", what)
		case dash > 1 || dash < 0 && len(args) > 1:
			return usagef(`one %s is expected, and "--" before COMMAND`, what)
		case len(args) == 1 && (required || dash == 1):
			return usagef(`COMMAND is missing after "--"`)
		}
		return nil
	}
}

// completeCommand leaves to the shell what follows the first argument.
func completeCommand(_ *cobra.Command, args []string, _ string) ([]cobra.Completion, cobra.ShellCompDirective) {
	if len(args) == 0 {
		return nil, cobra.ShellCompDirectiveNoFileComp
	}
	return nil, cobra.ShellCompDirectiveDefault
}

// catchSignals returns the signals that would otherwise end this process. One
// channel serves both the wait and the command, so that none is lost between them.
func catchSignals() chan os.Signal {
	signals := make(chan os.Signal, 16)
	signal.Notify(signals, os.Interrupt, syscall.SIGTERM, syscall.SIGQUIT)
	if !signal.Ignored(syscall.SIGHUP) { // As under nohup.
		signal.Notify(signals, syscall.SIGHUP)
	}
	// A note written to a log whose reader has gone must not end a command.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE)
	return signals
}

// startJob starts a command, and adds to signals those that matter only to it.
func startJob(command job.Command, env []string, deadline job.Deadline, signals chan<- os.Signal) (*job.Job, error) {
	for _, s := range commandSignals {
		signal.Notify(signals, s)
	}
	return job.Start(command, env, deadline)
}

// jobOutcome returns a finished command's result as this program's own.
func jobOutcome(result job.Result) error {
	if result.Err != nil || result.Status == 0 {
		return result.Err
	}
	return exitStatus(result.Status)
}
