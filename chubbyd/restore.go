package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/chubby/chubby/chubbyd/internal/settings"
	"github.com/chubby/chubby/chubbyd/internal/shelf"
	"github.com/chubby/chubby/core"
	"github.com/chubby/chubby/internal/backupfile"
	"github.com/chubby/chubby/internal/partition"
)

// backupSource has read take a backup.
type backupSource func(ctx context.Context, read func(io.Reader) error) error

func parseBackupSource(text string) (backupSource, error) {
	if shelf.IsURL(text) {
		bucket, err := shelf.ParseBucket(text)
		return bucket.Read, err
	}
	path, err := parsePath(text)
	return func(_ context.Context, read func(io.Reader) error) error {
		file, err := os.Open(path) //nolint:gosec // The operator names the file.
		if err != nil {
			return err
		}
		defer file.Close()
		if info, err := file.Stat(); err == nil && info.IsDir() {
			return errors.New("it is a directory; name a backup in it or, for a replica's data directory, use chubbyd salvage")
		}
		return read(file)
	}, err
}

// restoreCommand accepts every setting of a replica, so that one file or command line serves both.
func restoreCommand(environ []string) *cobra.Command {
	var work func(context.Context) error
	define := func(flags *pflag.FlagSet) plan {
		from := settings.Value(flags, "from", "", "the backup: a `FILE`, or s3://BUCKET/KEY (required)", parseBackupSource)
		place := definePlace(flags)
		defineReplicaAt(flags, place)
		return func(p *process) error {
			if *from == nil || *place.join {
				return errors.New("a restore needs --from, and founds a cell, so it takes no --join; see chubbyd restore --help")
			}
			config := core.Config{Name: *place.name, DataDir: *place.data, Members: *place.members}
			if err := place.partitions.complete(&config); err != nil {
				return err
			}
			if name := flags.Lookup("cell-name"); name.Changed {
				config.CellName = name.Value.String()
			}
			work = func(ctx context.Context) error {
				if err := (*from)(ctx, func(backup io.Reader) error { return restore(p.stdout, config, backup) }); err != nil {
					return fmt.Errorf("cannot restore %q: %w", flags.Lookup("from").Value, err)
				}
				return nil
			}
			_, err := place.self("restore")
			return err
		}
	}
	command := role{
		name:    "restore",
		summary: "Prepare an empty data directory from a backup, for a replica of a new cell",
		example: "chubbyd restore --from cell.backup --name r1 --data /var/lib/chubby \\\n      --members r1=192.0.2.1,r2=192.0.2.2,r3=192.0.2.3",
		define:  define,
	}.command(environ, func(_ *process, ctx context.Context) error { return work(ctx) })
	command.Flags().VisitAll(func(flag *pflag.Flag) {
		flag.Hidden = !slices.Contains([]string{"from", "name", "data", "members", "partition", "partitions", "cell-name", settings.FileFlag}, flag.Name)
	})
	cellName := command.Flags().Lookup("cell-name")
	cellName.Usage, cellName.DefValue = "the new cell's `NAME` (default the backup's)", ""
	return command
}

func restore(out io.Writer, config core.Config, backup io.Reader) error {
	restored, err := core.Restore(config, backup)
	if err != nil {
		return err
	}
	cell := partition.Place{Index: config.Partition, Count: len(config.Partitions)}.Label(cmp.Or(config.CellName, restored.Cell))
	_, err = fmt.Fprintf(out, `%s is ready for replica %s of cell %s, with %s.
Restore the same backup for each of the other members. Start them no sooner than two minutes
after the old cell has stopped: until then its clients may believe that they hold their locks.
`, oneLine(config.DataDir), config.Name, cell, describeBackup(restored))
	return err
}

func describeBackup(s backupfile.Summary) string {
	return fmt.Sprintf("%d records as of change %d, taken at %s", s.Records, s.Version, s.Taken.Format(time.RFC3339))
}

func salvageCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "salvage --data DIR --to FILE",
		Short: "Make a backup from the data directory of a stopped replica",
		Long: `Make a backup from the data directory of a stopped replica, for when a majority
is lost for good. It changes nothing in DIR. Of several survivors, restore the
one with the latest epoch and, among those, the latest change. For a cell of several
partitions, give --data once for each, in their order.`,
		Example: "  chubbyd salvage --data /var/lib/chubby --to salvaged.backup",
		Args:    cobra.NoArgs,
	}
	var data []string
	command.Flags().Func("data", "the replica's data `DIR` (required)", func(text string) error {
		dir, err := parsePath(text)
		data = append(data, dir)
		return err
	})
	to := settings.Value(command.Flags(), "to", "", "the `FILE` to write, which must not exist (required)", parsePath)
	command.RunE = func(*cobra.Command, []string) error {
		if len(data) == 0 || slices.Contains(data, "") || *to == "" {
			return errors.New("salvage needs --data and --to; see chubbyd salvage --help")
		}
		if err := salvage(command.OutOrStdout(), data, *to); err != nil {
			return failure{error: err}
		}
		return nil
	}
	return command
}

func salvage(out io.Writer, dataDirs []string, file string) error {
	if _, err := os.Lstat(file); !errors.Is(err, fs.ErrNotExist) {
		return cmp.Or(err, fmt.Errorf("%q exists, and is never overwritten", file))
	}
	var salvaged core.Salvaged
	summary, err := backupfile.Save(file, func(to io.Writer) (err error) {
		salvaged, err = core.Salvage(dataDirs, to)
		return err
	})
	if err != nil {
		return err
	}
	_, err = io.WriteString(out, describeSalvage(file, summary, salvaged))
	return err
}

func describeSalvage(file string, summary backupfile.Summary, salvaged core.Salvaged) string {
	var report strings.Builder
	if len(salvaged.Survivors) == 1 {
		fmt.Fprintf(&report, "%s has cell %s in epoch %d, with %s.\n", oneLine(file), summary.Cell, salvaged.Survivors[0].Epoch, describeBackup(summary))
	} else {
		fmt.Fprintf(&report, "%s has cell %s, with %s. %d nodes had no directory, and are left out.\n", oneLine(file), summary.Cell, describeBackup(summary), salvaged.Orphans)
	}
	for index, survivor := range salvaged.Survivors {
		if len(salvaged.Survivors) > 1 {
			fmt.Fprintf(&report, "Partition %d is in epoch %d, as of change %d.\n", index, survivor.Epoch, survivor.Changes)
		}
		if survivor.Diverged {
			report.WriteString("This replica's data had been found to differ from the majority's. Prefer another's, or a backup.\n")
		}
	}
	return report.String()
}
