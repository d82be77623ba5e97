package main

import (
	"cmp"
	"context"
	"iter"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
)

// cleanPath checks a path as typed. It may end in one slash, as completion leaves it.
func cleanPath(typed string) (string, error) {
	path := cmp.Or(strings.TrimSuffix(typed, "/"), typed)
	_, _, err := api.SplitPath(path)
	return path, err
}

// pathCommand completes cmd as a one-shot command whose only argument is a path.
// Where cmd's own Args lets that be left out, it is the root.
func (a *app) pathCommand(cmd *cobra.Command, work func(ctx context.Context, c *client.Client, path string) error) *cobra.Command {
	if cmd.Args == nil {
		cmd.Args = cobra.ExactArgs(1)
	}
	cmd.ValidArgsFunction = a.completePath
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		if len(args) == 0 {
			args = []string{api.Root}
		}
		path, err := cleanPath(args[0])
		if err != nil {
			return err
		}
		return a.withCell(cmd.Context(), func(ctx context.Context, c *client.Client) error { return work(ctx, c, path) })
	}
	return cmd
}

// children yields the entries of a directory whose names come after the given
// one, reading a page at a time. An error is the last thing that it yields.
func children(ctx context.Context, c *client.Client, dir, after string) iter.Seq2[client.DirEntry, error] {
	return func(yield func(client.DirEntry, error) bool) {
		for {
			page, more, err := c.ReadDirPage(ctx, dir, after, 0)
			if err != nil {
				yield(client.DirEntry{}, err)
				return
			}
			for entry := range page.All() {
				if after = entry.Name; !yield(entry, nil) {
					return
				}
			}
			if !more {
				return
			}
		}
	}
}

const (
	// completionWait is short because a person's shell is frozen meanwhile.
	completionWait = 2 * time.Second
	maxCompletions = 1000
)

// completePath offers the cell's paths for a command's first argument.
func (a *app) completePath(cmd *cobra.Command, args []string, typed string) ([]cobra.Completion, cobra.ShellCompDirective) {
	const root = api.Root + "/"
	switch {
	case len(args) > 0:
		return nil, cobra.ShellCompDirectiveDefault
	case typed != root && strings.HasPrefix(root, typed):
		return []cobra.Completion{root}, cobra.ShellCompDirectiveNoFileComp | cobra.ShellCompDirectiveNoSpace
	}
	slash := strings.LastIndexByte(typed, '/')
	dir, prefix := typed[:max(slash, 0)], typed[slash+1:]
	directive := cobra.ShellCompDirectiveNoFileComp
	var paths []cobra.Completion
	for _, entry := range a.entriesStarting(cmd.Context(), dir, prefix) {
		path := dir + "/" + entry.Name
		if entry.Stat.Directory {
			path, directive = path+"/", directive|cobra.ShellCompDirectiveNoSpace
		}
		paths = append(paths, path)
	}
	return paths, directive
}

// entriesStarting returns what it finds in time: completion has nowhere to show an error.
func (a *app) entriesStarting(ctx context.Context, dir, prefix string) []client.DirEntry {
	c, err := a.connect(client.Config{})
	if err != nil {
		return nil
	}
	defer c.Close()
	ctx, cancel := context.WithTimeout(ctx, min(a.wait, completionWait))
	defer cancel()
	// A listing starts after a name, so start a little before the prefix itself.
	letters := []rune(prefix)
	var found []client.DirEntry
	for entry, err := range children(ctx, c, dir, string(letters[:max(len(letters)-1, 0)])) {
		matches := strings.HasPrefix(entry.Name, prefix)
		if err != nil || len(found) == maxCompletions || !matches && entry.Name > prefix {
			break
		}
		if matches && safeInShell(entry.Name) {
			found = append(found, entry)
		}
	}
	return found
}

// safeInShell reports whether a name may be offered. Completion scripts pass
// what they are given through the shell's expansions, and others chose these names.
func safeInShell(name string) bool {
	return printable(name) == name && !strings.ContainsAny(name, "$`\\\"'();&|<>!*?[]{}")
}
