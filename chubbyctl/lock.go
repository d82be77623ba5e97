package main

import (
	"time"

	"github.com/spf13/cobra"

	"github.com/chubby/chubby/api"
)

const lockHelp = `COMMAND gets the hold's sequencer in CHUBBY_SEQUENCER, signals are passed on to it,
and its exit status is returned. Its whole process group has ended before the cell
could give the lock to another, even if chubbyctl is killed, stopped or cut off: it is
sent SIGTERM as the lease runs out and SIGKILL before the lock-delay has, and the exit
status is 7. A lock that is busy, with --try or --timeout, gives 4.`

// lockFlags are the flags that lock and elect share.
type lockFlags struct {
	holdTerms
	shared, try bool
	timeout     time.Duration
}

func (f *lockFlags) addTo(cmd *cobra.Command) {
	flags := cmd.Flags()
	flags.BoolVar(&f.shared, "shared", false, "hold the lock together with other shared holders")
	flags.BoolVar(&f.try, "try", false, "fail at once if the lock is busy")
	flags.DurationVar(&f.timeout, "timeout", 0, "fail if the lock is not granted in this time; 0 means --try (default: wait for ever)")
	flags.DurationVar(&f.lockDelay, "lock-delay", api.DefaultLockDelay, "how long others are kept out after this holder has failed, from 0 to 60s")
	flags.BoolVar(&f.rideOut, "ride-out", false, "end COMMAND only when the session has expired; for commands that check sequencers")
	addLeaseFlag(cmd, &f.lease)
	cmd.MarkFlagsMutuallyExclusive("try", "timeout")
}

func addLeaseFlag(cmd *cobra.Command, lease *time.Duration) {
	cmd.Flags().DurationVar(lease, "lease", 0, "how long the cell waits for word from this process, from 2s to 60s (default: 12s, or more under load)")
}

// check refuses bad values and settles what --timeout 0 means.
func (f *lockFlags) check(cmd *cobra.Command) error {
	if f.timeout < 0 {
		return usagef("--timeout may not be negative")
	}
	f.try = f.try || cmd.Flags().Changed("timeout") && f.timeout == 0
	return api.CheckLockDelay(f.lockDelay)
}

func (a *app) lockCommand() *cobra.Command {
	var flags lockFlags
	cmd := &cobra.Command{
		Use:   "lock PATH [flags] -- COMMAND...",
		Short: "Run a command while holding a lock",
		Long:  "Wait for the lock on PATH, creating the file and its parents, and run COMMAND while holding it.\n\n" + lockHelp,
		Example: `  chubbyctl lock /ls/local/jobs/backup -- ./backup.sh
  chubbyctl lock /ls/local/jobs/nightly --try -- make report
  chubbyctl lock /ls/local/db/schema --shared --timeout 1m -- ./query`,
		Args:              oneThenCommand("PATH", true),
		ValidArgsFunction: a.completePath,
		RunE: func(cmd *cobra.Command, args []string) error {
			path, err := cleanPath(args[0])
			if err != nil {
				return err
			}
			if err := flags.check(cmd); err != nil {
				return err
			}
			return (&holder{app: a, lockFlags: flags, path: path}).run(cmd.Context(), args[1:])
		},
	}
	flags.addTo(cmd)
	return cmd
}

func (a *app) electCommand() *cobra.Command {
	var (
		flags    lockFlags
		instance instanceFlags
	)
	cmd := &cobra.Command{
		Use:   "elect NAME --addr HOST:PORT [flags] -- COMMAND...",
		Short: "Run a command as the primary that a name points to",
		Long: `Wait to become the primary for NAME, and run COMMAND. The address is published in the
same step as the name's lock is taken, and only for as long as that hold lasts.

` + lockHelp,
		Example: `  chubbyctl elect primary.db --addr 192.0.2.1:5432 -- ./serve
  chubbyctl elect scheduler.prod --addr 192.0.2.7:8080 --lease 5s --lock-delay 2s -- ./scheduler`,
		Args:              oneThenCommand("NAME", true),
		ValidArgsFunction: completeCommand,
		RunE: func(cmd *cobra.Command, args []string) error {
			path, contents, err := instance.file(args[0], true)
			if err != nil {
				return err
			}
			if err := flags.check(cmd); err != nil {
				return err
			}
			return (&holder{app: a, lockFlags: flags, path: path, contents: contents}).run(cmd.Context(), args[1:])
		},
	}
	instance.addTo(cmd)
	flags.addTo(cmd)
	return cmd
}
