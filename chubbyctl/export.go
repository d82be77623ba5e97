package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
)

// subtree is nodes by their paths below a root, which is ".".
type subtree map[string]client.File

// names returns parents before their children.
func (s subtree) names() []string {
	names := slices.Sorted(maps.Keys(s))
	if i := slices.Index(names, "."); i > 0 {
		names = slices.Insert(slices.Delete(names, i, i+1), 0, ".")
	}
	return names
}

// readSubtree returns the nodes at and below root at one moment, or none if root does not exist.
func readSubtree(ctx context.Context, c *client.Client, root string) (subtree, error) {
	nodes, errWhole := subtree{}, errors.New("the snapshot is whole")
	_, below, _ := api.SplitPath(root)
	if err := c.Follow(ctx, root, client.FollowOptions{}, func(update client.Update) error {
		if update.Reset {
			clear(nodes)
		}
		for _, change := range update.Changes {
			_, rest, _ := api.SplitPath(change.Path)
			nodes[path.Join(".", strings.TrimPrefix(rest, below))] = change.File
		}
		if update.More {
			return nil
		}
		return errWhole
	}); !errors.Is(err, errWhole) {
		if cause := context.Cause(ctx); errors.Is(cause, api.ErrUnavailable) {
			return nil, cause
		}
		return nil, err
	}
	if top, ok := nodes["."]; ok && !top.Stat.Directory {
		return nil, api.Errorf(api.ErrWrongType, "%q is a file, not a directory", root)
	}
	return nodes, refuseHidden(ctx, c, root, nodes)
}

// refuseHidden finds the nodes that Follow has left out because the caller may not read them.
func refuseHidden(ctx context.Context, c *client.Client, root string, nodes subtree) error {
	for _, dir := range nodes.names() {
		if !nodes[dir].Stat.Directory {
			continue
		}
		for entry, err := range children(ctx, c, path.Join(root, dir), "") {
			if _, seen := nodes[path.Join(dir, entry.Name)]; err == nil && !seen {
				_, err = c.Stat(ctx, path.Join(root, dir, entry.Name)) // It succeeds for a node that is merely new.
			}
			if err != nil && !errors.Is(err, api.ErrNotFound) && !errors.Is(err, api.ErrWrongType) {
				return err
			}
		}
	}
	return nil
}

// step is one thing that an export or import does.
type step struct {
	Action string `json:"action"`
	Path   string `json:"path"`
	Type   string `json:"type"`
	Size   int    `json:"size"`
	// name is in the subtree.
	name string
}

func newStep(action, shown, name string, node client.File) step {
	return step{action, shown, newNode("", node.Stat).Type, len(node.Contents), name}
}

// printSteps lists the steps for a dry run, and otherwise counts them.
func (a *app) printSteps(steps []step, dryRun bool) error {
	if a.json {
		return writeJSON(a.stdout, append([]step{}, steps...))
	}
	var rows [][]string
	for _, s := range steps {
		rows = append(rows, []string{s.Action, s.Type, s.Path})
	}
	if !dryRun {
		return a.printLine("%s", countSteps(steps))
	}
	a.notef("dry run, so nothing was changed (%s)", countSteps(steps))
	return a.printTable(rows)
}

func countSteps(steps []step) string {
	counts := map[string]int{}
	for _, s := range steps {
		counts[s.Action]++
	}
	var parts []string
	for _, action := range slices.Sorted(maps.Keys(counts)) {
		parts = append(parts, fmt.Sprintf("%s: %d", action, counts[action]))
	}
	if len(parts) == 0 {
		return "nothing differs"
	}
	return strings.Join(parts, ", ")
}

func (a *app) exportCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "export [--dry-run] PATH DIR",
		Short: "Copy a directory of the cell to ordinary files",
		Long: `Copy the directory PATH, as it is at one moment, to DIR, which must be new or empty.
Ephemeral files and files that expire are skipped. ACL names are not kept: a backup has those.`,
		Example:           "  chubbyctl export /ls/local/app ./app",
		Args:              cobra.ExactArgs(2),
		ValidArgsFunction: a.completePath,
	}
	dryRun := cmd.Flags().BoolP("dry-run", "n", false, "list what would be written, and write nothing")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		root, err := cleanPath(args[0])
		if err != nil {
			return err
		}
		dir := args[1]
		switch entries, err := os.ReadDir(dir); {
		case dir == "":
			return usagef("DIR is empty")
		case len(entries) > 0:
			return api.Errorf(api.ErrExists, "%q is not empty, and an export never overwrites", dir)
		case err != nil && !errors.Is(err, fs.ErrNotExist):
			return usagef("%w", err)
		}
		return a.withCell(cmd.Context(), func(ctx context.Context, c *client.Client) error { return a.export(ctx, c, root, dir, *dryRun) })
	}
	return cmd
}

// fleeting reports whether a node is of a kind that an ordinary file cannot stand for.
func fleeting(stat client.Stat) bool {
	return stat.Ephemeral && !stat.Directory || !stat.Expires.IsZero()
}

func (a *app) export(ctx context.Context, c *client.Client, root, dir string, dryRun bool) error {
	nodes, err := readSubtree(ctx, c, root)
	if err != nil {
		return err
	}
	if len(nodes) == 0 {
		return api.Errorf(api.ErrNotFound, "%q does not exist", root)
	}
	var steps []step
	for _, name := range nodes.names()[1:] {
		local, err := filepath.Localize(name) //nolint:misspell // Go's name.
		switch node := nodes[name]; {
		case fleeting(node.Stat):
			steps = append(steps, newStep("skip", path.Join(root, name), name, node))
		case err != nil:
			return usagef("%q cannot be the name of a file on this system; nothing was written", path.Join(root, name))
		default:
			steps = append(steps, newStep("create", filepath.Join(dir, local), name, node))
		}
	}
	if !dryRun {
		if err := a.writeFiles(ctx, dir, nodes, steps); err != nil {
			return fmt.Errorf("the export to %q is incomplete: %w", dir, err)
		}
	}
	return a.printSteps(steps, dryRun)
}

// writeFiles makes each file anew, so two names that this system takes for one are an error.
func (a *app) writeFiles(ctx context.Context, dir string, nodes subtree, steps []step) error {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return err
	}
	root, err := os.OpenRoot(dir)
	if err != nil {
		return err
	}
	defer root.Close()
	bar := a.newProgressBar()
	defer bar.clear()
	report := bar.stage("export")
	for i, s := range steps {
		switch node := nodes[s.name]; {
		case s.Action == "skip":
		case node.Stat.Directory:
			err = root.Mkdir(filepath.FromSlash(s.name), 0o700)
		default:
			var file *os.File
			if file, err = root.OpenFile(filepath.FromSlash(s.name), os.O_CREATE|os.O_EXCL|os.O_WRONLY, 0o600); err == nil {
				_, err = file.WriteString(node.Contents)
				err = errors.Join(err, file.Close())
			}
		}
		if err := errors.Join(err, ctx.Err()); err != nil {
			return err
		}
		report(i+1, len(steps))
	}
	return nil
}
