package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strconv"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
)

func (a *app) putCommand() *cobra.Command {
	var (
		parents    bool
		generation uint64
		sequencer  string
	)
	cmd := &cobra.Command{
		Use:   "put [-p] PATH [VALUE]",
		Short: "Create or replace a file",
		Long:  "Create or replace a file, of at most 256 KiB. Without VALUE the contents are read from standard input.",
		Example: `  chubbyctl put -p /ls/local/app/colour blue
  chubbyctl put /ls/local/app/config < config.json
  chubbyctl put /ls/local/app/colour green --if-generation 1
  chubbyctl put /ls/local/app/result done --sequencer "$CHUBBY_SEQUENCER"`,
		Args:              cobra.RangeArgs(1, 2),
		ValidArgsFunction: a.completePath,
	}
	cmd.Flags().BoolVarP(&parents, "parents", "p", false, "create missing parent directories")
	cmd.Flags().Uint64Var(&generation, "if-generation", 0, "write only if the content generation is `N`; 0 means that the file must not exist")
	cmd.Flags().StringVar(&sequencer, "sequencer", "", "write only while the hold that `S` describes lasts")
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		path, err := cleanPath(args[0])
		if err != nil {
			return err
		}
		// A file that has a generation has its parents, so none is made for a write that must fail.
		t := client.Transaction{Parents: parents && generation == 0}
		if cmd.Flags().Changed("if-generation") {
			t.If = []client.Condition{{Path: path, Absent: generation == 0, ContentGeneration: generation}}
		}
		// An empty sequencer, from a variable that is not set, must not make an unfenced write.
		if cmd.Flags().Changed("sequencer") {
			s, err := parseSequencer(sequencer)
			if err != nil {
				return err
			}
			t.Sequencers = []api.Sequencer{s}
		}
		contents, err := a.value(args[1:])
		if err != nil {
			return err
		}
		t.Do = []client.Operation{{Path: path, Contents: contents}}
		err = a.withCell(cmd.Context(), func(ctx context.Context, c *client.Client) error { return a.commit(ctx, c, t) })
		if errors.Is(err, api.ErrNotFound) && !parents && strings.HasPrefix(path, api.Root+"/") {
			return fmt.Errorf("%w; -p creates parents", err)
		}
		return err
	}
	return cmd
}

// value returns the argument if there is one, and otherwise standard input.
func (a *app) value(args []string) ([]byte, error) {
	if len(args) > 0 {
		return []byte(args[0]), nil
	}
	contents, err := io.ReadAll(io.LimitReader(a.stdin, api.MaxFileSize+1))
	switch {
	case err != nil:
		return nil, fmt.Errorf("reading standard input: %w", err)
	case len(contents) > api.MaxFileSize:
		return nil, api.Errorf(api.ErrTooLarge, "standard input has more than the %d bytes (256 KiB) that a file holds", api.MaxFileSize)
	}
	return contents, nil
}

// commit applies a transaction of one operation, and with --json prints the node.
func (a *app) commit(ctx context.Context, c *client.Client, t client.Transaction) error {
	result, err := c.Commit(ctx, t)
	if err != nil || !a.json {
		return err
	}
	n := newNode(t.Do[0].Path, result.Stats[0])
	n.Revision = result.Revision
	return writeJSON(a.stdout, n)
}

func (a *app) catCommand() *cobra.Command {
	return a.readCommand(&cobra.Command{
		Use:   "cat PATH",
		Short: "Print a file's exact bytes",
		Long:  "Print a file's exact bytes. With --json, print its contents and metadata as they were at one moment.",
		Example: `  chubbyctl cat /ls/local/app/colour
  chubbyctl cat --json /ls/local/app/colour`,
	}, func(ctx context.Context, c *client.Client, path string) error {
		file, err := c.ReadFile(ctx, path)
		switch {
		case err != nil:
			return err
		case file.Stat.Directory:
			return api.Errorf(api.ErrWrongType, "%q is a directory, not a file", path)
		case a.json:
			return writeJSON(a.stdout, newNode(path, file.Stat).withContents(file.Contents))
		}
		_, err = io.WriteString(a.stdout, file.Contents)
		return err
	})
}

func (a *app) statCommand() *cobra.Command {
	return a.readCommand(&cobra.Command{
		Use:   "stat PATH",
		Short: "Print a node's metadata",
		Example: `  chubbyctl stat /ls/local/app/colour
  chubbyctl stat --json /ls/local/app/colour | jq .content_generation`,
	}, func(ctx context.Context, c *client.Client, path string) error {
		stat, err := c.Stat(ctx, path)
		if err != nil {
			return err
		}
		n := newNode(path, stat)
		if a.json {
			return writeJSON(a.stdout, n)
		}
		rows := [][]string{
			{"path", n.Path},
			{"type", n.Type},
			{"size", strconv.Itoa(n.Size)},
			{"ephemeral", strconv.FormatBool(n.Ephemeral)},
			{"instance", decimal(n.Instance)},
			{"content generation", decimal(n.ContentGeneration)},
			{"lock generation", decimal(n.LockGeneration)},
			{"acl generation", decimal(n.ACLGeneration)},
			{"checksum", n.Checksum},
			{"lock", n.Lock},
			{"holders", strconv.Itoa(n.Holders)},
			{"acl", fmt.Sprintf("read=%s write=%s change=%s", n.ACL.Read, n.ACL.Write, n.ACL.Change)},
		}
		if !n.Expires.IsZero() {
			rows = append(rows, []string{"expires", n.Expires.Format(time.RFC3339)})
		}
		if n.Mirror != "" {
			rows = append(rows, []string{"read-only copy", "kept by the mirror " + n.Mirror})
		}
		return a.printTable(rows)
	})
}

func decimal(n uint64) string { return strconv.FormatUint(n, 10) }

func (a *app) mkdirCommand() *cobra.Command {
	var parents bool
	cmd := a.pathCommand(&cobra.Command{
		Use:   "mkdir [-p] PATH",
		Short: "Create a directory",
		Example: `  chubbyctl mkdir /ls/local/app
  chubbyctl mkdir -p /ls/local/app/jobs/nightly`,
	}, func(ctx context.Context, c *client.Client, path string) error {
		mkdir := c.Mkdir
		if parents {
			mkdir = c.MkdirAll
		}
		if err := mkdir(ctx, path); err != nil || !a.json {
			return err
		}
		return writeJSON(a.stdout, map[string]string{"path": path})
	})
	cmd.Flags().BoolVarP(&parents, "parents", "p", false, "create missing parents, and succeed if the directory exists")
	return cmd
}
