package main

import (
	"context"
	"errors"
	"slices"

	"github.com/spf13/cobra"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
)

// removeBatch of the longest paths fit in one commit.
const removeBatch = 200

func (a *app) rmCommand() *cobra.Command {
	var recursive bool
	cmd := a.pathCommand(&cobra.Command{
		Use:   "rm [-r] PATH",
		Short: "Delete a file or directory",
		Long: `Delete a file or an empty directory; with -r, a directory and everything below it.
The root and the built-in directories are refused. -r is not one atomic step.`,
		Example: `  chubbyctl rm /ls/local/app/colour
  chubbyctl rm -r /ls/local/app`,
	}, func(ctx context.Context, c *client.Client, path string) error {
		revision, err := remove(ctx, c, path, recursive)
		if err != nil || !a.json {
			return err
		}
		return writeJSON(a.stdout, struct {
			Path     string          `json:"path"`
			Revision client.Revision `json:"revision,omitempty"`
		}{path, revision})
	})
	cmd.Flags().BoolVarP(&recursive, "recursive", "r", false, "delete a directory's contents too")
	return cmd
}

// remove gives a revision only if it took one step, since no single one stands for steps in several partitions.
func remove(ctx context.Context, c *client.Client, path string, recursive bool) (client.Revision, error) {
	if builtIn(path) {
		return "", usagef("%q is built in and cannot be deleted; nothing was deleted", path)
	}
	done, err := c.Commit(ctx, client.Transaction{Do: []client.Operation{{Action: client.Remove, Path: path}}})
	if !recursive || !errors.Is(err, api.ErrNotEmpty) {
		return done.Revision, err
	}
	if err := removeChildren(ctx, c, path); err != nil {
		return "", err
	}
	return "", unlessGone(c.Remove(ctx, path))
}

// builtIn reports whether a good path is one that every cell has, whatever it calls the cell.
func builtIn(path string) bool {
	_, rest, _ := api.SplitPath(path)
	return slices.Contains([]string{api.Root, api.NamesDir, api.ZonesDir, api.KVDir, api.ACLDir}, api.Root+rest)
}

// removeChildren makes one pass, so that it ends even if others keep creating nodes.
func removeChildren(ctx context.Context, c *client.Client, dir string) error {
	var batch []client.Operation
	for entry, err := range children(ctx, c, dir, "") {
		if err != nil {
			return unlessGone(err)
		}
		path := dir + "/" + entry.Name
		if entry.Stat.Directory {
			if err := removeChildren(ctx, c, path); err != nil {
				return err
			}
		}
		if batch = append(batch, client.Operation{Action: client.Remove, Path: path}); len(batch) == removeBatch {
			if err := removeEach(ctx, c, batch); err != nil {
				return err
			}
			batch = batch[:0]
		}
	}
	return removeEach(ctx, c, batch)
}

// removeEach deletes siblings together or, if one has gone meanwhile, one by one.
func removeEach(ctx context.Context, c *client.Client, batch []client.Operation) error {
	if len(batch) == 0 {
		return nil
	}
	if _, err := c.Commit(ctx, client.Transaction{Do: batch}); !errors.Is(err, api.ErrNotFound) {
		return err
	}
	for _, op := range batch {
		if err := unlessGone(c.Remove(ctx, op.Path)); err != nil {
			return err
		}
	}
	return nil
}

func unlessGone(err error) error {
	if errors.Is(err, api.ErrNotFound) {
		return nil
	}
	return err
}
