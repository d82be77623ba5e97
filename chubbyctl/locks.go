package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/client"
)

// contention is the output of locks --json.
type contention struct {
	Locks        []lockStatus    `json:"locks"`
	Blockers     []blockerStatus `json:"blockers"`
	BlockerCount uint64          `json:"blocker_count"`
}

type lockStatus struct {
	Path        string      `json:"path"`
	Holders     []lockParty `json:"holders"`
	Waiters     []lockParty `json:"waiters"`
	HolderCount uint32      `json:"holder_count"`
	WaiterCount uint32      `json:"waiter_count"`
	DelayMs     int64       `json:"delay_ms"`
}

type lockParty struct {
	Session   string `json:"session"`
	Principal string `json:"principal"`
	Mode      string `json:"mode"`
}

type blockerStatus struct {
	Session     string `json:"session"`
	Principal   string `json:"principal"`
	Path        string `json:"path"`
	WaitedMs    int64  `json:"waited_ms"`
	LeaseLeftMs int64  `json:"lease_left_ms"`
}

func (a *app) locksCommand() *cobra.Command {
	return a.pathCommand(&cobra.Command{
		Use:   "locks [PATH]",
		Short: "Show who holds locks, who waits, and who is holding up writes",
		Long: `Show the locks at or below PATH: their holders, their waiters in order, and any
lock-delay. Then show the sessions that writes there are waiting for, because
they have a node cached and have not answered.`,
		Example: `  chubbyctl locks
  chubbyctl locks /ls/local/jobs/backup`,
		Args: cobra.MaximumNArgs(1),
	}, func(ctx context.Context, c *client.Client, path string) error {
		found, err := findContention(ctx, c, path)
		switch {
		case errors.Is(err, api.ErrPermission) && path == api.Root:
			return fmt.Errorf("%w; give a PATH that you may read", err)
		case err != nil:
			return err
		case a.json:
			return writeJSON(a.stdout, found)
		case len(found.Locks)+len(found.Blockers) == 0:
			a.notef("no lock is in use at or below %s, and no write is held up", path)
		}
		return a.printTables(found.lockRows(), found.blockerRows())
	})
}

func findContention(ctx context.Context, c *client.Client, path string) (contention, error) {
	found := contention{Locks: []lockStatus{}, Blockers: []blockerStatus{}}
	for l, err := range c.Locks(ctx, path) {
		if err != nil {
			return found, err
		}
		found.Locks = append(found.Locks, lockStatus{
			l.GetPath(), lockParties(l.GetHolders()), lockParties(l.GetWaiters()), l.GetHolderCount(), l.GetWaiterCount(), l.GetDelayMs(),
		})
	}
	blockers, err := c.Blockers(ctx, path)
	for _, b := range blockers.GetBlockers() {
		found.Blockers = append(found.Blockers, blockerStatus{b.GetSessionLabel(), b.GetPrincipal(), b.GetPath(), b.GetWaitedMs(), b.GetLeaseLeftMs()})
	}
	found.BlockerCount = blockers.GetCount()
	return found, err
}

func lockParties(list []*chubbyv1.LockParty) []lockParty {
	parties := []lockParty{}
	for _, p := range list {
		parties = append(parties, lockParty{p.GetSessionLabel(), p.GetPrincipal(), modeName(p.GetMode())})
	}
	return parties
}

func (found contention) lockRows() [][]string {
	if len(found.Locks) == 0 {
		return nil
	}
	rows := [][]string{{"LOCK", "STATE", "MODE", "SESSION", "PRINCIPAL"}}
	for _, l := range found.Locks {
		add := func(state string, parties []lockParty, count uint32) {
			for _, p := range parties {
				rows = append(rows, []string{l.Path, state, p.Mode, p.Session, cmp.Or(p.Principal, "(its session has ended)")})
			}
			if more := int(count) - len(parties); more > 0 {
				rows = append(rows, []string{l.Path, state, "-", "-", fmt.Sprintf("(%d more)", more)})
			}
		}
		add("holds", l.Holders, l.HolderCount)
		if l.DelayMs > 0 {
			rows = append(rows, []string{l.Path, "lock-delay", "-", "-", "(" + span(l.DelayMs) + " left)"})
		}
		add("waits", l.Waiters, l.WaiterCount)
	}
	return rows
}

func (found contention) blockerRows() [][]string {
	if len(found.Blockers) == 0 {
		return nil
	}
	rows := [][]string{{"WRITES TO", "WAIT FOR SESSION", "PRINCIPAL", "SO FAR", "LEASE LEFT"}}
	for _, b := range found.Blockers {
		rows = append(rows, []string{cmp.Or(b.Path, "(all, since the fail-over)"), b.Session, b.Principal, span(b.WaitedMs), span(b.LeaseLeftMs)})
	}
	if more := found.BlockerCount - uint64(len(found.Blockers)); more > 0 {
		rows = append(rows, []string{fmt.Sprintf("and %d more", more)})
	}
	return rows
}
