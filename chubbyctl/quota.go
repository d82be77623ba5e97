package main

import (
	"cmp"
	"context"
	"strconv"
	"strings"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/client"
)

// quotaKinds has each limit's flag, and where an Amounts keeps it.
var quotaKinds = []struct {
	flag, usage string
	in          func(*chubbyv1.Amounts) *uint64
}{
	{"bytes", "the most contents in a subtree, as a `SIZE` such as 64MiB", func(a *chubbyv1.Amounts) *uint64 { return &a.Bytes }},
	{"nodes", "the most nodes, `N`, below a subtree's root", func(a *chubbyv1.Amounts) *uint64 { return &a.Nodes }},
	{"sessions", "a principal's most sessions, `N`", func(a *chubbyv1.Amounts) *uint64 { return &a.Sessions }},
	{"handles", "a principal's most open handles, `N`", func(a *chubbyv1.Amounts) *uint64 { return &a.Handles }},
	{"waiters", "a principal's most waits for locks, `N`", func(a *chubbyv1.Amounts) *uint64 { return &a.Waiters }},
	{"rate", "a principal's most requests a second to the master, `N`", func(a *chubbyv1.Amounts) *uint64 { return &a.RequestsPerSecond }},
}

func (a *app) quotaCommand() *cobra.Command {
	const example = `  chubbyctl quota set /ls/local/payments --bytes 64MiB --nodes 10000
  chubbyctl quota set alice --sessions 100 --rate 500
  chubbyctl quota set '*' --handles 10000`
	set := &cobra.Command{
		Use:   "set PATH|PRINCIPAL [limits]",
		Short: "Set limits of a subtree or a principal",
		Long: `Set limits of a subtree or a principal. Those not given stay, and 0 removes one.
The principal '*' gives every principal the limits that it has not been given itself.`,
		Example: example,
	}
	for _, kind := range quotaKinds {
		set.Flags().String(kind.flag, "", kind.usage)
	}
	cmd := &cobra.Command{Use: "quota", Short: "Limit what a subtree holds and what a principal uses", Example: example}
	cmd.AddCommand(
		a.cellCommand(set, 1, func(ctx context.Context, c *client.Client, args []string) error {
			quota, err := findQuota(ctx, c, args[0])
			if err != nil {
				return err
			}
			if err := readLimits(set.Flags(), quota.GetLimits()); err != nil {
				return err
			}
			return c.Admin().SetQuota(ctx, quota)
		}),
		a.cellCommand(&cobra.Command{Use: "rm PATH|PRINCIPAL", Short: "Remove all limits of a subtree or a principal", Example: "  chubbyctl quota rm alice"}, 1, removeQuota),
		a.cellCommand(&cobra.Command{Use: "ls", Aliases: []string{"show"}, Short: "Show every limit, and how much of it is used", Example: "  chubbyctl quota ls"}, 0, a.listQuotas),
	)
	return cmd
}

// findQuota returns the limits of a path or a principal, which are all zero if it has none.
func findQuota(ctx context.Context, c *client.Client, subject string) (*chubbyv1.Quota, error) {
	quota := &chubbyv1.Quota{Principal: subject, Limits: &chubbyv1.Amounts{}}
	listedAs := subject
	if strings.Contains(subject, "/") {
		path, err := cleanPath(subject)
		if err != nil {
			return nil, err
		}
		_, rest, _ := api.SplitPath(path)
		quota.Principal, quota.Path, listedAs = "", path, api.Root+rest
	}
	all, err := c.Admin().Quotas(ctx)
	for _, other := range all {
		if cmp.Or(other.GetPath(), other.GetPrincipal()) == listedAs {
			quota.Limits = other.GetLimits()
		}
	}
	return quota, err
}

func removeQuota(ctx context.Context, c *client.Client, args []string) error {
	quota, err := findQuota(ctx, c, args[0])
	if err != nil {
		return err
	}
	if len(limitsOf(quota)) == 0 {
		return api.Errorf(api.ErrNotFound, "%q has no quota", args[0])
	}
	quota.Limits = nil
	return c.Admin().SetQuota(ctx, quota)
}

func readLimits(flags *pflag.FlagSet, limits *chubbyv1.Amounts) error {
	given := false
	for _, kind := range quotaKinds {
		flag := flags.Lookup(kind.flag)
		if !flag.Changed {
			continue
		}
		text := flag.Value.String()
		limit, err := strconv.ParseUint(text, 10, 63)
		// A comma is a decimal point to some and groups thousands for others.
		if err != nil && kind.flag == "bytes" && !strings.Contains(text, ",") {
			if limit, err = humanize.ParseBytes(text); limit == 0 {
				err = cmp.Or(err, strconv.ErrRange) // A fraction of a byte must not remove the limit.
			}
		}
		if err != nil {
			return usagef("--%s is %.100q, and must be a whole number, or for --bytes a size such as 64MiB", kind.flag, text)
		}
		*kind.in(limits), given = limit, true
	}
	if !given {
		return usagef("give a limit: --bytes or --nodes for a path; --sessions, --handles, --waiters or --rate for a principal")
	}
	return nil
}

// quotaLimit is one limit in the output of quota ls --json.
type quotaLimit struct {
	Subject string `json:"subject"`
	Kind    string `json:"kind"`
	Limit   uint64 `json:"limit"`
	// Used is left out where it is not measured.
	Used *uint64 `json:"used,omitempty"`
}

func limitsOf(quota *chubbyv1.Quota) []quotaLimit {
	var limits []quotaLimit
	for _, kind := range quotaKinds {
		limit := quotaLimit{Subject: cmp.Or(quota.GetPath(), quota.GetPrincipal()), Kind: kind.flag, Limit: *kind.in(quota.GetLimits())}
		if quota.GetUsed() != nil && kind.flag != "rate" && limit.Subject != "*" {
			limit.Used = kind.in(quota.GetUsed())
		}
		if limit.Limit != 0 {
			limits = append(limits, limit)
		}
	}
	return limits
}

func (a *app) listQuotas(ctx context.Context, c *client.Client, _ []string) error {
	quotas, err := c.Admin().Quotas(ctx)
	if err != nil {
		return err
	}
	limits := []quotaLimit{}
	for _, quota := range quotas {
		limits = append(limits, limitsOf(quota)...)
	}
	if a.json {
		return writeJSON(a.stdout, limits)
	}
	rows := [][]string{{"SUBJECT", "KIND", "USED", "LIMIT"}}
	for _, limit := range limits {
		used := "-"
		if limit.Used != nil {
			used = strconv.FormatUint(*limit.Used, 10)
		}
		rows = append(rows, []string{limit.Subject, limit.Kind, used, strconv.FormatUint(limit.Limit, 10)})
	}
	return a.printTable(rows)
}
