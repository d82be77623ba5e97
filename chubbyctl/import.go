package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
)

func (a *app) importCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "import [--dry-run] [--delete] DIR PATH",
		Short: "Copy ordinary files to a directory of the cell",
		Long: `Copy what is in DIR to the directory PATH, which is made if it is missing. Only what
differs is written, and every file is checked first. It is not one atomic step,
but it may be repeated, and it stops at a node that has changed since it looked.`,
		Example: `  chubbyctl import --dry-run ./app /ls/local/app
  chubbyctl import --delete --yes ./app /ls/local/app`,
		Args: cobra.ExactArgs(2),
	}
	dryRun := cmd.Flags().BoolP("dry-run", "n", false, "list what would be changed, and change nothing")
	prune := cmd.Flags().Bool("delete", false, "also delete the nodes that DIR lacks, except those that are ephemeral or expire")
	yes := yesFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		root, err := cleanPath(args[1])
		if err != nil {
			return err
		}
		files, err := readFiles(args[0], root)
		if err != nil {
			return fmt.Errorf("%w; nothing was imported", err)
		}
		return a.withCell(cmd.Context(), func(ctx context.Context, c *client.Client) error {
			nodes, err := readSubtree(ctx, c, root)
			if err != nil {
				return err
			}
			steps, err := planImport(root, files, nodes, *prune)
			if err != nil {
				return fmt.Errorf("%w; nothing was imported", err)
			}
			if *dryRun {
				return a.printSteps(steps, true)
			}
			if slices.ContainsFunc(steps, func(s step) bool { return s.Action != "create" }) {
				if err := a.confirm(ctx, *yes, fmt.Sprintf("Nodes in %s will be replaced or deleted (%s); --dry-run lists them.", root, countSteps(steps))); err != nil {
					return err
				}
			}
			if err := a.applyImport(ctx, c, steps, files, nodes); err != nil {
				return err
			}
			return a.printSteps(steps, false)
		})
	}
	return cmd
}

// readFiles returns what is in dir, if all of it can be stored below root.
func readFiles(dir, root string) (subtree, error) {
	switch info, err := os.Stat(dir); {
	case errors.Is(err, fs.ErrNotExist):
		return nil, api.Errorf(api.ErrNotFound, "%q does not exist", dir)
	case err != nil:
		return nil, err
	case !info.IsDir():
		return nil, api.Errorf(api.ErrWrongType, "%q is a file, not a directory", dir)
	}
	files, local := subtree{}, os.DirFS(dir)
	err := fs.WalkDir(local, ".", func(name string, entry fs.DirEntry, err error) error {
		shown := filepath.Join(dir, name)
		if _, _, err := api.SplitPath(path.Join(root, name)); err != nil {
			return fmt.Errorf("%q: %w", shown, err)
		}
		switch {
		case err != nil:
			return fmt.Errorf("in %q: %w", dir, err)
		case entry.IsDir():
			files[name] = client.File{Stat: client.Stat{Directory: true}}
			return nil
		case !entry.Type().IsRegular():
			return usagef("%q is a link or a special file, and the cell has only files and directories", shown)
		}
		file, err := local.Open(name)
		if err != nil {
			return fmt.Errorf("in %q: %w", dir, err)
		}
		defer file.Close()
		contents, err := io.ReadAll(io.LimitReader(file, api.MaxFileSize+1))
		if len(contents) > api.MaxFileSize {
			return api.Errorf(api.ErrTooLarge, "%q has more than the %d bytes (256 KiB) that a file holds", shown, api.MaxFileSize)
		}
		files[name] = client.File{Contents: string(contents)}
		return err
	})
	return files, err
}

// planImport puts a directory's creation before its children's, and its deletion
// after theirs. Siblings come together, so that they can share a commit.
func planImport(root string, files, nodes subtree, prune bool) ([]step, error) {
	var writes, deletions []step
	for _, name := range files.names() {
		at, file := path.Join(root, name), files[name]
		switch node, exists := nodes[name]; {
		case !exists:
			writes = append(writes, newStep("create", at, name, file))
		case node.Stat.Directory != file.Stat.Directory:
			return nil, api.Errorf(api.ErrWrongType, "%q is a %s, and would have to become a %s; delete it first", at, newNode("", node.Stat).Type, newNode("", file.Stat).Type)
		case fleeting(node.Stat):
			return nil, api.Errorf(api.ErrExists, "%q is ephemeral or expires, so a running program owns it", at)
		case node.Contents != file.Contents:
			writes = append(writes, newStep("replace", at, name, file))
		}
	}
	needed := map[string]bool{} // The directories that hold something that stays.
	for _, name := range slices.Backward(nodes.names()) {
		at, node := path.Join(root, name), nodes[name]
		if _, kept := files[name]; kept || !prune || needed[name] || node.Stat.Ephemeral || fleeting(node.Stat) || builtIn(at) {
			needed[path.Dir(name)] = true
		} else {
			deletions = append(deletions, newStep("delete", at, name, node))
		}
	}
	slices.SortStableFunc(writes, func(a, b step) int { return strings.Compare(path.Dir(a.Path), path.Dir(b.Path)) })
	slices.SortStableFunc(deletions, func(a, b step) int { return strings.Compare(path.Dir(b.Path), path.Dir(a.Path)) })
	return append(writes, deletions...), nil
}

func (a *app) applyImport(ctx context.Context, c *client.Client, steps []step, files, nodes subtree) error {
	bar := a.newProgressBar()
	defer bar.clear()
	report := bar.stage("import")
	for done := 0; done < len(steps); {
		t, bytes := client.Transaction{Parents: steps[done].name == "."}, 0
		for _, s := range steps[done:] {
			op := client.Operation{Path: s.Path, Contents: []byte(files[s.name].Contents)}
			if s.Action == "delete" {
				op.Action = client.Remove
			} else if files[s.name].Stat.Directory {
				op.Action = client.MakeDirectory
			}
			bytes += 2*len(op.Path) + len(op.Contents)
			if len(t.Do) == api.MaxCommitItems || bytes > api.MaxCommitBytes || path.Dir(s.Path) != path.Dir(steps[done].Path) {
				break
			}
			seen := nodes[s.name].Stat
			t.Do = append(t.Do, op)
			t.If = append(t.If, client.Condition{Path: s.Path, Absent: s.Action == "create", Instance: seen.Instance, ContentGeneration: seen.ContentGeneration})
		}
		if _, err := c.Commit(ctx, t); err != nil {
			return fmt.Errorf("the import stopped after %d of %d steps, and may be repeated: %w", done, len(steps), err)
		}
		done += len(t.Do)
		report(done, len(steps))
	}
	return nil
}
