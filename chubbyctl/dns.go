package main

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"

	"github.com/spf13/cobra"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/internal/zone"
	"github.com/chubby/chubby/internal/zonefile"
)

func (a *app) dnsCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "dns",
		Short: "Keep ordinary DNS zones in the cell, for the DNS bridge to serve",
		Example: `  chubbyctl dns import example.org.zone
  chubbyctl dns export example.org`,
	}
	cmd.AddCommand(a.dnsImportCommand(), a.dnsExportCommand(), a.dnsListCommand(), a.dnsRemoveCommand())
	return cmd
}

// zoneSummary is a stored zone, as import and ls show it.
type zoneSummary struct {
	Zone    string `json:"zone"`
	Serial  uint32 `json:"serial"`
	Records int    `json:"records"`
}

func summaryOf(m *zone.Manifest) zoneSummary {
	return zoneSummary{m.Origin().String(), m.Serial, m.Records}
}

func (a *app) dnsImportCommand() *cobra.Command {
	var origin string
	cmd := &cobra.Command{
		Use:   "import FILE [--origin ZONE]",
		Short: "Store a zone file, in the place of any earlier version",
		Long: `Store a zone file, in the place of any earlier version, in one atomic step.
A bad file is refused with its line, and the stored zone stays as it was.
$INCLUDE reaches only the file's own folder. FILE may be - for standard input.`,
		Example: `  chubbyctl dns import example.org.zone
  chubbyctl dns import db.example --origin example.org`,
		Args: cobra.ExactArgs(1),
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			bar := a.newProgressBar()
			defer bar.clear()
			options := zonefile.Options{Progress: bar.stage("reading")}
			if cmd.Flags().Changed("origin") {
				if options.Origin, err = zone.ParseName(origin); err != nil {
					return err
				}
			}
			z, err := a.readZoneFile(args[0], options)
			if err != nil {
				return err
			}
			stored, err := z.Encode()
			if err != nil {
				return err
			}
			return a.withCell(cmd.Context(), func(ctx context.Context, c *client.Client) error {
				return a.importZone(ctx, zoneFiles{c, zone.FileName(z.Origin)}, stored, bar)
			})
		},
	}
	cmd.Flags().StringVar(&origin, "origin", "", "the `ZONE`'s name, where the file does not state it")
	return cmd
}

func (a *app) readZoneFile(path string, options zonefile.Options) (*zone.Zone, error) {
	if path == "-" {
		return zonefile.Read("standard input", a.stdin, options)
	}
	file, err := os.Open(filepath.Clean(path))
	if failure, ok := errors.AsType[*fs.PathError](err); ok {
		return nil, usagef("cannot read %q: %w", path, failure.Err)
	}
	defer file.Close()
	if info, err := file.Stat(); err == nil && info.Mode().IsRegular() {
		options.Folder = filepath.Dir(path)
	}
	return zonefile.Read(path, file, options)
}

func (a *app) importZone(ctx context.Context, files zoneFiles, stored zone.Stored, bar *progressBar) error {
	old, _, _ := files.manifest(ctx) // It serves only a warning, and a damaged one may be replaced.
	if err := files.put(ctx, stored, bar.stage("storing")); err != nil {
		return err
	}
	a.sweepZone(ctx, files, bar)
	now := stored.Manifest
	if old != nil && old.SHA256 != now.SHA256 && int32(now.Serial-old.Serial) <= 0 {
		a.notef("the zone has changed, but its serial %d is not above %d, so secondaries will keep the old version", now.Serial, old.Serial)
	}
	if a.json {
		return writeJSON(a.stdout, summaryOf(now))
	}
	return a.printLine("imported %v: serial %d, records %d", now.Origin(), now.Serial, now.Records)
}

// sweepZone only warns of a failure: the change that was asked for has been made.
func (a *app) sweepZone(ctx context.Context, files zoneFiles, bar *progressBar) {
	err := files.sweep(ctx)
	if bar.clear(); err != nil {
		a.notef("files of an earlier version are left until the zone's next import or rm: %v", err)
	}
}

// zoneCommand makes cmd a command on one stored zone.
func (a *app) zoneCommand(cmd *cobra.Command, work func(context.Context, zoneFiles, *progressBar) error) *cobra.Command {
	cmd.Args, cmd.ValidArgsFunction = cobra.ExactArgs(1), cobra.NoFileCompletions
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		origin, err := zone.ParseName(args[0])
		if err != nil {
			return err
		}
		bar := a.newProgressBar()
		defer bar.clear()
		err = a.withCell(cmd.Context(), func(ctx context.Context, c *client.Client) error {
			return work(ctx, zoneFiles{c, zone.FileName(origin)}, bar)
		})
		if errors.Is(err, api.ErrNotFound) {
			return api.Errorf(api.ErrNotFound, "there is no imported zone %v; see 'chubbyctl dns ls'", origin)
		}
		return err
	}
	return cmd
}

func (a *app) dnsExportCommand() *cobra.Command {
	return a.zoneCommand(&cobra.Command{
		Use:   "export ZONE",
		Short: "Print a stored zone as a zone file",
		Long: `Print a stored zone as a zone file, one record a line, with full names.
The comments and directives of the imported file are not kept.`,
		Example: `  chubbyctl dns export example.org > example.org.zone`,
	}, func(ctx context.Context, files zoneFiles, bar *progressBar) error {
		z, err := files.get(ctx, bar.stage("fetching"))
		if err != nil {
			return err
		}
		progress := bar.stage("writing")
		if isTerminal(a.stdout) { // The records show the progress, and a bar would be mixed into them.
			bar.clear()
			progress = func(int, int) {}
		}
		out := bufio.NewWriter(a.stdout)
		for i, record := range z.Records {
			if a.json {
				err = writeJSON(out, zonefile.Format(record))
			} else {
				_, err = fmt.Fprintln(out, zonefile.Format(record))
			}
			if err = errors.Join(err, ctx.Err()); err != nil {
				return err
			}
			progress(i+1, len(z.Records))
		}
		return out.Flush()
	})
}

func (a *app) dnsRemoveCommand() *cobra.Command {
	return a.zoneCommand(&cobra.Command{
		Use:     "rm ZONE",
		Short:   "Delete a stored zone",
		Example: `  chubbyctl dns rm example.org`,
	}, func(ctx context.Context, files zoneFiles, bar *progressBar) error {
		err := files.client.Remove(ctx, zonePath(files.name))
		if unlessGone(err) == nil { // An import that died may have left parts and no zone.
			a.sweepZone(ctx, files, bar)
		}
		return err
	})
}

func (a *app) dnsListCommand() *cobra.Command {
	return &cobra.Command{
		Use:               "ls",
		Short:             "List the stored zones",
		Example:           `  chubbyctl dns ls`,
		Args:              cobra.NoArgs,
		ValidArgsFunction: cobra.NoFileCompletions,
		RunE:              func(cmd *cobra.Command, _ []string) error { return a.withCell(cmd.Context(), a.listZones) },
	}
}

func (a *app) listZones(ctx context.Context, c *client.Client) error {
	zones, rows := []zoneSummary{}, [][]string{{"ZONE", "SERIAL", "RECORDS"}}
	for entry, err := range children(ctx, c, api.ZonesDir, "") {
		if err != nil {
			return err
		}
		if _, claim := zone.SplitFileName(entry.Name); claim != "" || entry.Stat.Directory {
			continue
		}
		switch m, _, err := (zoneFiles{c, entry.Name}).manifest(ctx); {
		case err == nil:
			zones = append(zones, summaryOf(m))
			rows = append(rows, []string{m.Origin().String(), fmt.Sprint(m.Serial), strconv.Itoa(m.Records)})
		case errors.Is(err, api.ErrInvalid):
			a.notef("skipping: %v", err)
		case unlessGone(err) != nil:
			return err
		}
	}
	if a.json {
		return writeJSON(a.stdout, zones)
	}
	if len(zones) == 0 {
		return nil
	}
	return a.printTable(rows)
}
