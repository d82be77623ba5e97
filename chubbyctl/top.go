package main

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/internal/wait"
)

const (
	minTopInterval = 100 * time.Millisecond
	// topPatience is how long the view waits for a master before it says that there is none.
	topPatience = 3 * time.Second
	// printedRates is the length of each list where there is no screen to fit.
	printedRates = 20
)

// activity is the output of top --json.
type activity struct {
	Calls      rates `json:"calls"`
	Principals rates `json:"principals"`
	Paths      rates `json:"paths"`

	status cellStatus
	at     time.Time
}

func (a *app) topCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "top",
		Short: "Watch the busiest principals, paths and calls",
		Long: `Watch the busiest principals, paths and calls at the master, over the last 5 to
10 seconds. Press q to leave. Without a terminal, or with --json, it prints once.
It is for admins.`,
		Example: `  chubbyctl top
  chubbyctl top --json | jq '.paths[0]'`,
		Args:              cobra.NoArgs,
		ValidArgsFunction: cobra.NoFileCompletions,
	}
	interval := cmd.Flags().Duration("interval", time.Second, "the pause between updates")
	once := cmd.Flags().Bool("once", false, "print once, even at a terminal")
	cmd.RunE = func(cmd *cobra.Command, _ []string) error {
		if *interval < minTopInterval {
			return usagef("--interval must be at least %v", minTopInterval)
		}
		if s, ok := a.screen(); ok && !*once && !a.json {
			return a.liveTop(cmd.Context(), s, *interval)
		}
		return a.withCell(cmd.Context(), func(ctx context.Context, c *client.Client) error {
			now, err := readActivity(ctx, c)
			switch {
			case err != nil:
				return err
			case a.json:
				return writeJSON(a.stdout, now)
			}
			_, err = fmt.Fprintln(a.stdout, strings.Join(now.lines(3*printedRates), "\n"))
			return err
		})
	}
	return cmd
}

func readActivity(ctx context.Context, c *client.Client) (activity, error) {
	busiest, err := c.Admin().Activity(ctx)
	if err != nil {
		return activity{}, err
	}
	status, err := c.Status(ctx)
	return activity{newRates(busiest.GetCalls()), newRates(busiest.GetPrincipals()), newRates(busiest.GetPaths()), newCellStatus(status), time.Now()}, err
}

// liveTop outlasts any outage once it has reached the cell.
func (a *app) liveTop(ctx context.Context, s screen, interval time.Duration) error {
	c, err := a.connect(client.Config{Grace: a.wait})
	if err != nil {
		return err
	}
	defer c.Close()
	return interruptible(ctx, func(ctx context.Context) error {
		last, err := readActivity(ctx, c)
		if err != nil {
			return err
		}
		ctx, leave, err := s.enter(ctx)
		if err != nil {
			return err
		}
		defer leave()
		for footer := "q leaves"; ; {
			const frame = 9 // The heading, each list's gap and title, and the footer.
			if err := s.draw(append(last.lines(s.height()-frame), footer)); err != nil {
				return err
			}
			wait.For(ctx, interval)
			attempt, cancel := context.WithTimeout(ctx, topPatience)
			now, err := readActivity(attempt, c)
			cancel()
			switch {
			case ctx.Err() != nil:
				return nil
			case errors.Is(err, api.ErrPermission) || errors.Is(err, api.ErrUnauthenticated):
				return err
			case err != nil:
				footer = printable(fmt.Sprintf("NO ANSWER for %s: %v", span(time.Since(last.at).Milliseconds()), err))
			default:
				last, footer = now, "q leaves"
			}
		}
	})
}

// lines shows at most room rates in all.
func (now activity) lines(room int) []string {
	s, reachable := now.status, 0
	for _, r := range s.Replicas {
		if r.Reachable {
			reachable++
		}
	}
	tables := [][][]string{{
		{fmt.Sprintf("%s  cell %s, master %s, epoch %d, %d of %d replicas up", now.at.Format(time.TimeOnly), s.Cell, s.Master, s.Epoch, reachable, len(s.Replicas))},
		{fmt.Sprintf("%s calls/s, %s, %s, %s, %s", perSecond(now.Calls.total()), counted(s.Sessions, "session"), counted(s.Locks, "lock"), counted(s.Nodes, "node"), s.stored())},
	}}
	lists := []rates{now.Principals, now.Paths, now.Calls}
	// A row goes to each list in turn, so that a short list leaves its room to the others.
	shown := make([]int, len(lists))
	for row := range max(room, 0) {
		for i, list := range lists {
			if room > 0 && row < len(list) {
				shown[i], room = shown[i]+1, room-1
			}
		}
	}
	for i, title := range []string{"PRINCIPAL", "PATH", "CALL"} {
		// The name is last, so that a long one pushes nothing off the screen.
		rows := [][]string{{"CALLS/S", "CHANGES/S", title}}
		for _, r := range lists[i][:shown[i]] {
			rows = append(rows, []string{perSecond(r.Calls), perSecond(r.Changes), r.Name})
		}
		tables = append(tables, rows)
	}
	var text strings.Builder
	_ = writeTables(&text, tables...) // A Builder takes everything.
	return strings.Split(strings.TrimSuffix(text.String(), "\n"), "\n")
}
