package main

import (
	"context"
	"errors"

	"github.com/spf13/cobra"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
)

// watchPreview is how many characters of a file a line of text shows.
const watchPreview = 200

func (a *app) watchCommand() *cobra.Command {
	var initial bool
	cmd := &cobra.Command{
		Use:   "watch PATH",
		Short: "Print each change at or below a path",
		Long: `Print a line for each change at or below a path, which need not exist yet, until interrupted.
A line starts with created, modified, metadata (a lock, for example) or deleted.
An outage is reported on standard error, and the watch then carries on where it was.`,
		Example: `  chubbyctl watch /ls/local/app/colour
  chubbyctl watch --initial --json /ls/local/names`,
		Args:              cobra.ExactArgs(1),
		ValidArgsFunction: a.completePath,
		RunE: func(cmd *cobra.Command, args []string) error {
			path, err := cleanPath(args[0])
			if err != nil {
				return err
			}
			c, err := a.connect(client.Config{})
			if err != nil {
				return err
			}
			defer c.Close()
			return stoppedIsDone(interruptible(cmd.Context(), func(ctx context.Context) error { return a.watch(ctx, c, path, initial) }))
		},
	}
	cmd.Flags().BoolVar(&initial, "initial", false, `first print what is there, as "exists"`)
	return cmd
}

// stoppedIsDone is for commands whose normal end is a signal.
func stoppedIsDone(err error) error {
	if _, stopped := errors.AsType[exitStatus](err); stopped {
		return nil
	}
	return err
}

func (a *app) watch(ctx context.Context, c *client.Client, path string, initial bool) error {
	if _, err := a.firstContact(ctx, c, path); err != nil {
		return err
	}
	options := client.FollowOptions{OnConnection: func(connected bool) {
		if connected {
			a.notef("watching %s", path)
		} else if ctx.Err() == nil {
			a.notef("lost touch with the cell; changes will follow when it is back")
		}
	}}
	snapshot := false
	err := c.Follow(ctx, path, options, func(update client.Update) error {
		snapshot = snapshot || update.Reset
		if update.Skipped {
			a.notef("fell behind the cell's history; what follows is what differs, without the steps between")
		}
		for i := 0; i < len(update.Changes) && (initial || !snapshot); i++ {
			if err := a.printChange(update.Changes[i], snapshot); err != nil {
				return err
			}
		}
		snapshot = snapshot && update.More
		return nil
	})
	if errors.Is(err, api.ErrCanceled) {
		return nil
	}
	return err
}

func (a *app) printChange(change client.Change, snapshot bool) error {
	event := "metadata"
	switch {
	case snapshot:
		event = "exists"
	case change.Deleted:
		event = "deleted"
	case change.Created:
		event = "created"
	case change.Written:
		event = "modified"
	}
	n := newNode(change.Path, change.Stat)
	hasContents := !change.Stat.Directory && !change.Deleted && (change.Created || change.Written)
	switch {
	case a.json:
		if hasContents {
			n = n.withContents(change.Contents)
		}
		return writeJSON(a.stdout, struct {
			Event string `json:"event"`
			node
		}{event, n})
	case hasContents && len([]rune(change.Contents)) > watchPreview:
		return a.printLine("%s %s %.*q... (%d bytes)", event, n.Path, watchPreview, change.Contents, n.Size)
	case hasContents:
		return a.printLine("%s %s %q", event, n.Path, change.Contents)
	case event == "metadata":
		return a.printLine("%s %s lock=%s", event, n.Path, n.Lock)
	}
	return a.printLine("%s %s", event, n.Path)
}
