package main

import (
	"context"
	"errors"
	"path"
	"strconv"
	"strings"

	"github.com/spf13/cobra"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
)

func (a *app) lsCommand() *cobra.Command {
	var long bool
	cmd := a.readCommand(&cobra.Command{
		Use:   "ls [-l] [PATH]",
		Args:  cobra.MaximumNArgs(1),
		Short: "List a directory",
		Long:  "List the names in a directory, /ls/local unless given, in byte order. A file is listed as itself.",
		Example: `  chubbyctl ls /ls/local
  chubbyctl ls -l /ls/local/names/prod/web`,
	}, func(ctx context.Context, c *client.Client, target string) error {
		dir, entries, err := list(ctx, c, target)
		if err != nil {
			return err
		}
		if a.json {
			nodes := make([]node, len(entries))
			for i, entry := range entries {
				nodes[i] = newNode(dir+"/"+entry.Name, entry.Stat)
			}
			return writeJSON(a.stdout, nodes)
		}
		var rows [][]string
		if long {
			rows = append(rows, []string{"NAME", "TYPE", "SIZE", "GENERATION"})
		}
		for _, entry := range entries {
			row := []string{entry.Name}
			if long {
				n := newNode("", entry.Stat)
				row = append(row, n.Type, strconv.Itoa(n.Size), decimal(n.ContentGeneration), strings.Join(remarks(entry.Stat), ", "))
			}
			rows = append(rows, row)
		}
		return a.printTable(rows)
	})
	cmd.Flags().BoolVarP(&long, "long", "l", false, "also show type, size, content generation and locks")
	return cmd
}

// list returns a directory and its entries; or, for a file, its directory and the one entry.
func list(ctx context.Context, c *client.Client, target string) (dir string, entries []client.DirEntry, err error) {
	stat, err := c.Stat(ctx, target)
	if err != nil {
		return "", nil, err
	}
	if !stat.Directory {
		return path.Dir(target), []client.DirEntry{{Name: path.Base(target), Stat: stat}}, nil
	}
	for entry, err := range children(ctx, c, target, "") {
		if err != nil {
			return "", nil, err
		}
		entries = append(entries, entry)
	}
	return target, entries, nil
}

func (a *app) treeCommand() *cobra.Command {
	return a.readCommand(&cobra.Command{
		Use:   "tree [PATH]",
		Args:  cobra.MaximumNArgs(1),
		Short: "Show a directory and everything below it",
		Long:  "Show a directory, /ls/local unless given, and everything below it.\nEach directory is read at a moment of its own.",
		Example: `  chubbyctl tree /ls/local/names
  chubbyctl tree --json /ls/local/app | jq -r '.[].path'`,
	}, func(ctx context.Context, c *client.Client, root string) error {
		stat, err := c.Stat(ctx, root)
		if err != nil {
			return err
		}
		t := &treeWalk{app: a, client: c}
		if err := t.visit(ctx, root, stat, root, ""); err != nil || !a.json {
			return err
		}
		return writeJSON(a.stdout, t.nodes)
	})
}

// treeWalk prints a subtree as it goes or, for --json, collects it.
type treeWalk struct {
	*app
	client *client.Client
	nodes  []node
}

// visit shows a node as label, and its descendants after indent.
func (t *treeWalk) visit(ctx context.Context, at string, stat client.Stat, label, indent string) error {
	if stat.Directory {
		label += "/"
	}
	if all := remarks(stat); len(all) > 0 {
		label += "  (" + strings.Join(all, ", ") + ")"
	}
	if t.json {
		t.nodes = append(t.nodes, newNode(at, stat))
	} else if err := t.printLine("%s", label); err != nil {
		return err
	}
	if !stat.Directory {
		return nil
	}
	listing, err := t.client.ReadDir(ctx, at)
	if errors.Is(err, api.ErrNotFound) {
		return nil // Deleted since its parent was read.
	}
	for i := 0; err == nil && i < listing.Len(); i++ {
		branch, trunk := "├── ", "│   "
		if i == listing.Len()-1 {
			branch, trunk = "└── ", "    "
		}
		entry := listing.At(i)
		err = t.visit(ctx, at+"/"+entry.Name, entry.Stat, indent+branch+entry.Name, indent+trunk)
	}
	return err
}
