package main

import (
	"context"
	"errors"
	"fmt"
	"path"

	"github.com/spf13/cobra"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/internal/mirrorstate"
)

// readCommand is pathCommand for a command that can read a copy as of a write to its source.
func (a *app) readCommand(cmd *cobra.Command, work func(ctx context.Context, c *client.Client, path string) error) *cobra.Command {
	revision := cmd.Flags().String("at-least", "",
		"in a mirror's copy, see the write to the source that gave this `REVISION`, by reading the source if the copy is behind")
	return a.pathCommand(cmd, func(ctx context.Context, c *client.Client, path string) (err error) {
		// An empty revision, from a variable that is not set, must not allow an old read.
		if cmd.Flags().Changed("at-least") {
			if path, err = c.AtLeast(ctx, path, client.Revision(*revision)); err != nil {
				return err
			}
		}
		return work(ctx, c, path)
	})
}

func (a *app) mirrorCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:     "mirror",
		Short:   "Change the source of a mirror's copy, or make it ordinary; status shows mirrors",
		Example: "  chubbyctl mirror rebind /ls/local/master\n  chubbyctl mirror release /ls/local/master",
	}
	cmd.AddCommand(a.copyCommand(&cobra.Command{
		Use:   "rebind PATH",
		Short: "Let a copy follow another source, or one that has been restored",
		Long: `Forget which cell and path the copy at PATH was made from. Within 30 s its mirror
makes it equal to whatever --from and --from-path now name, deletions included.`,
		Example: "  chubbyctl mirror rebind /ls/local/master",
	}, "the copy %s will become equal to whatever source its mirror now has, and lose what that lacks", rebind), a.copyCommand(&cobra.Command{
		Use:     "release PATH",
		Short:   "Make a copy ordinary nodes, once its mirrors have been stopped",
		Long:    "Make the copy at PATH ordinary nodes, which can then be written or deleted. They keep\ntheir ACL names. Ephemeral files go, and expiries take effect.",
		Example: "  chubbyctl mirror release /ls/local/master",
	}, "the copy %s will become ordinary nodes, and lose its ephemeral files", release))
	return cmd
}

// copyCommand completes cmd as an admin's command on the top of a copy.
func (a *app) copyCommand(cmd *cobra.Command, warning string, work func(ctx context.Context, c *client.Client, top, name string) error) *cobra.Command {
	yes := yesFlag(cmd)
	return a.pathCommand(cmd, func(ctx context.Context, c *client.Client, top string) error {
		name, err := api.MirrorName(top)
		if err != nil {
			return err
		}
		if _, err := c.Stat(ctx, inCellOf(top, path.Dir(api.MirrorLock(name)))); errors.Is(err, api.ErrNotFound) {
			return api.Errorf(api.ErrNotFound, "%q is not the --to-path of a mirror", top)
		} else if err != nil {
			return err
		}
		if err := a.confirm(ctx, *yes, fmt.Sprintf(warning, top)); err != nil {
			return err
		}
		if err := work(ctx, c, top, name); err != nil || !a.json {
			return err
		}
		return writeJSON(a.stdout, map[string]string{"path": top})
	})
}

// inCellOf moves a path under /ls/local to the cell of another path.
func inCellOf(other, local string) string {
	cell, _, _ := api.SplitPath(other)
	return "/ls/" + cell + local[len(api.Root):]
}

func rebind(ctx context.Context, c *client.Client, top, name string) error {
	state := inCellOf(top, mirrorstate.Path(name))
	for {
		done, err := c.Commit(ctx, client.Transaction{Do: []client.Operation{{Action: client.Amend, Path: state}}})
		if err != nil {
			return unlessGone(err)
		}
		unchanged := []client.Condition{{Path: state, Version: done.Stats[0].Version}}
		_, err = c.Commit(ctx, client.Transaction{If: unchanged, Do: []client.Operation{{Action: client.Remove, Path: state}}})
		if !errors.Is(err, api.ErrConditionFailed) {
			return err
		}
	}
}

// release holds the mirror's lock, so that no worker runs meanwhile.
func release(ctx context.Context, c *client.Client, top, name string) error {
	lock := inCellOf(top, api.MirrorLock(name))
	h, err := c.Open(ctx, lock, client.OpenOptions{Write: true, Create: client.MayCreate, LockDelay: client.NoLockDelay})
	if err != nil {
		return err
	}
	defer h.Close(ctx)
	if _, err := h.TryAcquire(ctx, client.LockOptions{}); errors.Is(err, api.ErrBusy) {
		return api.Errorf(api.ErrBusy, "a mirror still keeps %q; stop all of them first", top)
	} else if err != nil {
		return err
	}
	stat, err := c.Stat(ctx, top)
	if err == nil {
		err = releaseBelow(ctx, c, top, stat, name)
	}
	if err := unlessGone(err); err != nil {
		return err
	}
	if err := rebind(ctx, c, top, name); err != nil {
		return err
	}
	if err := c.Remove(ctx, lock); err != nil {
		return err
	}
	return c.Remove(ctx, path.Dir(lock))
}

// releaseBelow does a directory last, so that a release that is cut short can be run again.
func releaseBelow(ctx context.Context, c *client.Client, at string, stat client.Stat, name string) error {
	if stat.Directory {
		for entry, err := range children(ctx, c, at, "") {
			if err == nil && entry.Stat.Mirror.Name == name {
				err = releaseBelow(ctx, c, at+"/"+entry.Name, entry.Stat, name)
			}
			if err != nil {
				return err
			}
		}
	}
	if stat.Mirror.Name != name {
		return nil
	}
	_, err := c.Commit(ctx, client.Transaction{Do: []client.Operation{{Action: client.Amend, Path: at}}})
	return err
}

// mirrorStatus is what status adds for a server that is a mirror.
type mirrorStatus struct {
	Path    string `json:"path"`
	Working bool   `json:"working"`
	LagMs   int64  `json:"lag_ms"`
	Skipped uint64 `json:"skipped"`
}

func newMirrorStatus(m *chubbyv1.MirrorState) *mirrorStatus {
	if m == nil {
		return nil
	}
	return &mirrorStatus{m.GetPath(), m.GetWorking(), m.GetLagMs(), m.GetSkipped()}
}

func (f figures) mirrorRows() [][]string {
	var rows [][]string
	for _, s := range f.Servers {
		switch m := s.Mirror; {
		case m == nil:
		case s.State == "silent":
			rows = append(rows, []string{m.Path, s.Address, "silent", "-", "-"})
		case m.Working:
			rows = append(rows, []string{m.Path, s.Address, "worker", span(m.LagMs), fmt.Sprint(m.Skipped)})
		default:
			rows = append(rows, []string{m.Path, s.Address, "standby", "-", "-"})
		}
	}
	if rows == nil {
		return nil
	}
	return append([][]string{{"COPY", "MIRROR", "STATE", "LAG", "SKIPPED"}}, rows...)
}
