package main

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/client/naming"
)

// lookupResult is one name in the output of lookup --json.
type lookupResult struct {
	Name      string          `json:"name"`
	Found     bool            `json:"found"`
	Instances []naming.Record `json:"instances"`
}

func (a *app) lookupCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "lookup NAME...",
		Short: "Print the instances of service names",
		Long: `Print the instances of service names, one a line, as the cell has them now.
The exit status is 3 if any name has no instance; the others are still printed.`,
		Example: `  chubbyctl lookup primary.db
  chubbyctl lookup --json web.prod api.prod`,
		Args:              cobra.MinimumNArgs(1),
		ValidArgsFunction: cobra.NoFileCompletions,
		RunE: func(cmd *cobra.Command, args []string) (err error) {
			names := make([]string, len(args))
			for i, arg := range args {
				if names[i], err = naming.Canonical(arg); err != nil {
					return err
				}
			}
			return a.withCell(cmd.Context(), func(ctx context.Context, c *client.Client) error { return a.lookup(ctx, c, names) })
		},
	}
}

func (a *app) lookup(ctx context.Context, c *client.Client, names []string) error {
	var (
		results []lookupResult
		rows    [][]string
		missing []string
	)
	for _, name := range names {
		result, err := naming.Lookup(ctx, c, name)
		if err != nil && !errors.Is(err, api.ErrNotFound) {
			return err
		}
		for _, skipped := range result.Skipped {
			a.notef("skipped %s: %v", skipped.Path, skipped.Err)
		}
		if len(result.Records) == 0 {
			missing = append(missing, name)
		}
		results = append(results, lookupResult{name, len(result.Records) > 0, append([]naming.Record{}, result.Records...)})
		for _, record := range result.Records {
			rows = append(rows, []string{record.Name, record.Address(), details(record.Instance)})
		}
	}
	var err error
	if a.json {
		err = writeJSON(a.stdout, results)
	} else {
		err = a.printTable(rows)
	}
	if err != nil || len(missing) == 0 {
		return err
	}
	return api.Errorf(api.ErrNotFound, "no instance of %s", strings.Join(missing, ", "))
}

func details(instance naming.Instance) string {
	var all []string
	if instance.Priority != 0 || instance.Weight != 0 {
		all = append(all, fmt.Sprintf("priority=%d weight=%d", instance.Priority, instance.Weight))
	}
	for _, key := range slices.Sorted(maps.Keys(instance.Meta)) {
		all = append(all, fmt.Sprintf("%s=%q", key, instance.Meta[key]))
	}
	return strings.Join(all, " ")
}
