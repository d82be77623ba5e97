package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/internal/backupfile"
)

func (a *app) backupCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "backup [--check] FILE",
		Short: "Write a backup of the cell, while it goes on serving",
		Long: `Write every permanent node, user and quota to FILE, as they were at one moment in
each partition. FILE appears only once it is whole. 'chubbyd restore' founds a cell from it.`,
		Example: `  chubbyctl backup cell.backup
  chubbyctl backup --check cell.backup`,
		Args: cobra.ExactArgs(1),
	}
	check := cmd.Flags().Bool("check", false, "only check that FILE is a whole backup, without contacting the cell")
	yes := yesFlag(cmd)
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		file := args[0]
		info, err := os.Stat(file)
		switch {
		case file == "" || file == "-":
			return usagef("FILE must be the name of a file")
		case errors.Is(err, fs.ErrNotExist) && *check:
			return api.Errorf(api.ErrNotFound, "%q does not exist", file)
		case err == nil && !info.Mode().IsRegular():
			return usagef("%q is not an ordinary file", file)
		case *check:
			summary, err := backupfile.ReadFile(file, nil)
			if err != nil {
				return fmt.Errorf("%q: %w", file, err)
			}
			return a.printBackup(file, summary)
		case err == nil:
			if err := a.confirm(cmd.Context(), *yes, fmt.Sprintf("%q exists, and will be replaced once the new backup is whole.", file)); err != nil {
				return err
			}
		}
		return a.withCell(cmd.Context(), func(ctx context.Context, c *client.Client) error { return a.backup(ctx, c, file) })
	}
	return cmd
}

// backup starts afresh if the master is lost on the way.
func (a *app) backup(ctx context.Context, c *client.Client, file string) error {
	bar := a.newProgressBar()
	var summary backupfile.Summary
	var saving error
	_, err := repair(ctx, c, 0, func(master chubbyv1.RepairClient) (receiving error) {
		ctx, hangUp := context.WithCancel(ctx)
		defer hangUp()
		summary, saving = backupfile.Save(file, func(to io.Writer) error {
			var stream chubbyv1.Repair_BackupClient
			if stream, receiving = master.Backup(ctx, &chubbyv1.BackupRequest{}); receiving != nil {
				return receiving
			}
			for done, report := 0, bar.stage("backup"); ; {
				piece, err := stream.Recv()
				if errors.Is(err, io.EOF) {
					return nil
				}
				if receiving = err; err != nil {
					return err
				}
				if _, err := to.Write(piece.GetData()); err != nil {
					return err
				}
				done += len(piece.GetData())
				report(done, max(done, int(piece.GetExpectedBytes())))
			}
		})
		return receiving
	})
	bar.clear()
	if err := cmp.Or(err, saving); err != nil {
		return fmt.Errorf("no backup was written to %q: %w", file, err)
	}
	return a.printBackup(file, summary)
}

func (a *app) printBackup(file string, s backupfile.Summary) error {
	if a.json {
		return writeJSON(a.stdout, struct {
			File string `json:"file"`
			backupfile.Summary
		}{file, s})
	}
	return a.printLine("%s: cell %s as of change %d, taken at %s; %d records, %s", file, s.Cell, s.Version, s.Taken.Format(time.RFC3339), s.Records, humanize.IBytes(uint64(s.Bytes)))
}
