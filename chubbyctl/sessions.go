package main

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/client"
)

// runsAlone is the annotation of a command that has subcommands, and work of its own too.
const runsAlone = "runs alone"

type sessionStatus struct {
	Session     string `json:"session"`
	Principal   string `json:"principal"`
	Address     string `json:"address"`
	Program     string `json:"program"`
	LeaseMs     int64  `json:"lease_ms"`
	LeaseLeftMs int64  `json:"lease_left_ms"`
	Handles     uint32 `json:"handles"`
	Holds       uint32 `json:"holds"`
	Waits       uint32 `json:"waits"`
	Cached      uint32 `json:"cached"`
	Ending      bool   `json:"ending"`
	Blocking    bool   `json:"blocking"`
	Proxied     bool   `json:"proxied"`
	// Open is for one session that was asked for by its label.
	Open []handleStatus `json:"open,omitempty"`
}

type handleStatus struct {
	Path        string `json:"path"`
	Holds       string `json:"holds,omitempty"`
	Waits       string `json:"waits,omitempty"`
	LockDelayMs int64  `json:"lock_delay_ms"`
}

func modeName(mode chubbyv1.LockMode) string {
	switch mode {
	case chubbyv1.LockMode_LOCK_MODE_EXCLUSIVE:
		return "exclusive"
	case chubbyv1.LockMode_LOCK_MODE_SHARED:
		return "shared"
	default:
		return ""
	}
}

func findSessions(ctx context.Context, c *client.Client, filter client.SessionFilter) ([]sessionStatus, error) {
	all := []sessionStatus{}
	for s, err := range c.Admin().Sessions(ctx, filter) {
		if err != nil {
			return nil, err
		}
		status := sessionStatus{
			Session: s.GetLabel(), Principal: s.GetPrincipal(), Address: s.GetAddress(), Program: s.GetProgram(),
			LeaseMs: s.GetLeaseMs(), LeaseLeftMs: s.GetLeaseLeftMs(), Ending: s.GetEnding(), Blocking: s.GetBlocking(), Proxied: s.GetProxied(),
			Handles: s.GetHandleCount(), Holds: s.GetHoldCount(), Waits: s.GetWaitCount(), Cached: s.GetCachedCount(),
		}
		for _, h := range s.GetHandles() {
			status.Open = append(status.Open, handleStatus{h.GetPath(), modeName(h.GetHolds()), modeName(h.GetWaits()), h.GetLockDelayMs()})
		}
		all = append(all, status)
	}
	return all, nil
}

func findSession(ctx context.Context, c *client.Client, label string) (sessionStatus, error) {
	if label = strings.TrimSpace(label); label == "" {
		return sessionStatus{}, usagef("SESSION is empty; 'chubbyctl sessions' lists them")
	}
	found, err := findSessions(ctx, c, client.SessionFilter{Label: label})
	if err != nil {
		return sessionStatus{}, err
	}
	return found[0], nil
}

func (a *app) sessionsCommand() *cobra.Command {
	var filter client.SessionFilter
	var blocking bool
	cmd := a.cellCommand(&cobra.Command{
		Use:   "sessions",
		Short: "List sessions, look into one, or end one",
		Long: `List sessions: whose each is, where it comes from, and what it holds, waits for
and caches. It is for admins.`,
		Example: `  chubbyctl sessions
  chubbyctl sessions --path /ls/local/jobs/backup
  chubbyctl sessions --blocking`,
		Annotations: map[string]string{runsAlone: "yes"},
	}, 0, func(ctx context.Context, c *client.Client, _ []string) (err error) {
		if filter.Path != "" {
			if filter.Path, err = cleanPath(filter.Path); err != nil {
				return err
			}
		}
		all, err := findSessions(ctx, c, filter)
		if err != nil {
			return err
		}
		if all = slices.DeleteFunc(all, func(s sessionStatus) bool { return blocking && !s.Blocking }); a.json {
			return writeJSON(a.stdout, all)
		}
		return a.printTable(sessionRows(all...))
	})
	cmd.Args = cobra.NoArgs
	cmd.Flags().StringVar(&filter.Principal, "principal", "", "only the sessions of this `NAME`")
	cmd.Flags().StringVar(&filter.Path, "path", "", "only those that have a node open at or below this `PATH`")
	cmd.Flags().BoolVar(&blocking, "blocking", false, "only those that writes are waiting for")
	cmd.AddCommand(a.cellCommand(&cobra.Command{
		Use: "show SESSION", Short: "Show a session and its handles", Example: "  chubbyctl sessions show 5f1c09a4be77",
	}, 1, a.showSession), a.endSessionCommand())
	return cmd
}

func sessionRows(all ...sessionStatus) [][]string {
	rows := [][]string{{"SESSION", "PRINCIPAL", "FROM", "PROGRAM", "HANDLES", "HOLDS", "WAITS", "CACHED", "LEASE"}}
	for _, s := range all {
		lease := span(s.LeaseLeftMs) + " of " + span(s.LeaseMs)
		if s.Proxied {
			lease = span(s.LeaseMs) + ", from a proxy"
		}
		if s.Blocking {
			lease += ", blocking writes"
		}
		if s.Ending {
			lease += ", ending"
		}
		rows = append(rows, []string{
			s.Session, s.Principal, cmp.Or(s.Address, "-"), cmp.Or(s.Program, "-"),
			fmt.Sprint(s.Handles), fmt.Sprint(s.Holds), fmt.Sprint(s.Waits), fmt.Sprint(s.Cached), lease,
		})
	}
	return rows
}

func (s sessionStatus) handleRows() [][]string {
	if len(s.Open) == 0 {
		return nil
	}
	rows := [][]string{{"PATH", "HOLDS", "WAITS", "LOCK-DELAY"}}
	for _, h := range s.Open {
		rows = append(rows, []string{h.Path, cmp.Or(h.Holds, "-"), cmp.Or(h.Waits, "-"), span(h.LockDelayMs)})
	}
	if more := int(s.Handles) - len(s.Open); more > 0 {
		rows = append(rows, []string{fmt.Sprintf("and %d more", more)})
	}
	return rows
}

func (a *app) showSession(ctx context.Context, c *client.Client, args []string) error {
	s, err := findSession(ctx, c, args[0])
	switch {
	case err != nil:
		return err
	case a.json:
		return writeJSON(a.stdout, s)
	}
	return a.printTables(sessionRows(s), s.handleRows())
}

func (a *app) endSessionCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "end SESSION",
		Short: "End a session, as if its client had crashed",
		Long: `Stop a session from being renewed. Its holder keeps the lease that it has, and
then each of its locks has its lock-delay, so no two ever hold one together.
The program may start a new session; 'chubbyctl user rm' keeps it out.`,
		Example: "  chubbyctl sessions end 5f1c09a4be77",
	}
	yes := yesFlag(cmd)
	return a.cellCommand(cmd, 1, func(ctx context.Context, c *client.Client, args []string) error {
		s, err := findSession(ctx, c, args[0])
		if err != nil {
			return err
		}
		if !a.json {
			_ = writeTables(a.stderr, sessionRows(s), s.handleRows()) // As with a note.
		}
		plan := fmt.Sprintf("session %s of %s will lose %s and %s, and any ephemeral node that it alone has open",
			s.Session, s.Principal, counted(s.Holds, "lock"), counted(s.Handles, "handle"))
		if err := a.confirm(ctx, *yes, plan); err != nil {
			return err
		}
		ended, err := c.Admin().EndSession(ctx, s.Session)
		switch {
		case err != nil:
			return err
		case a.json:
			return writeJSON(a.stdout, struct {
				Session     string `json:"session"`
				LeaseLeftMs int64  `json:"lease_left_ms"`
			}{s.Session, ended.GetLeaseLeftMs()})
		}
		return a.printLine("session %s ends within %s; its locks pass on after their lock-delays", s.Session, span(ended.GetLeaseLeftMs()))
	})
}
