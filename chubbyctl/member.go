package main

import (
	"cmp"
	"context"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/chubby/chubby/api"
	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/client"
	"github.com/chubby/chubby/internal/hostport"
	"github.com/chubby/chubby/internal/partition"
)

const (
	defaultPeerPort = 7401
	settledPoll     = 200 * time.Millisecond
)

func (a *app) memberCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "member", Short: "List, add, remove and replace replicas, and move the master", Example: "  chubbyctl member list"}
	index := cmd.PersistentFlags().Uint8("partition", 0, "the `NUMBER` of the partition, in a cell of several")
	add := func(sub *cobra.Command, args cobra.PositionalArgs, work func(context.Context, *client.Client, roll, []string) error) *cobra.Command {
		sub.Args, sub.ValidArgsFunction = args, cobra.NoFileCompletions
		sub.RunE = func(sub *cobra.Command, args []string) error {
			return a.withCell(sub.Context(), func(ctx context.Context, c *client.Client) error {
				count, err := a.countPartitions(ctx, c)
				if err != nil {
					return err
				}
				if count > 1 && !sub.Flags().Changed("partition") {
					return usagef("the cell has %d partitions, each with its own members; say which with --partition", count)
				}
				r, err := callRoll(ctx, c, partition.Place{Index: int(*index), Count: count})
				if err != nil {
					return err
				}
				return work(ctx, c, r, args)
			})
		}
		cmd.AddCommand(sub)
		return sub
	}
	var removeYes, replaceYes *bool
	var timeout *time.Duration

	add(&cobra.Command{
		Use: "list", Aliases: []string{"ls"}, Short: "Show each replica's role, state and version", Example: "  chubbyctl member list",
	}, cobra.NoArgs, func(_ context.Context, _ *client.Client, r roll, _ []string) error { return a.printRoll(r) })

	add(&cobra.Command{
		Use:   "add NAME=HOST[:PEERPORT]",
		Short: "Add a replica",
		Long: `Add a replica, and print how to start it. It may also be started first. It is a
learner until it has caught up, when the master gives it a vote.`,
		Example: "  chubbyctl member add r4=192.0.2.4",
	}, lastIsMember(1), func(ctx context.Context, c *client.Client, r roll, args []string) error {
		return a.addMember(ctx, c, r, args[0], nil)
	})

	removeYes = yesFlag(add(&cobra.Command{
		Use: "remove NAME", Aliases: []string{"rm"}, Short: "Remove a replica, unless that would lose the quorum", Example: "  chubbyctl member remove r3",
	}, cobra.ExactArgs(1), func(ctx context.Context, c *client.Client, r roll, args []string) error {
		return a.removeMember(ctx, c, r, args[0], *removeYes)
	}))

	replaceYes = yesFlag(add(&cobra.Command{
		Use:   "replace OLD NAME=HOST[:PEERPORT]",
		Short: "Put a new replica in the place of another",
		Long: `Add a replica, and print how to start it. The master removes OLD once the new one
has caught up; or at once, if the two share a name or an address.`,
		Example: `  chubbyctl member replace r3 r4=192.0.2.4
  chubbyctl member replace r3 r3=192.0.2.3    # the same machine, with an empty disk`,
	}, lastIsMember(2), func(ctx context.Context, c *client.Client, r roll, args []string) error {
		old, err := r.named(args[0])
		if err != nil {
			return err
		}
		name, address, _ := parseMember(args[1])
		when := fmt.Sprintf("once %s has caught up", name)
		if name == old.GetName() || strings.EqualFold(address, old.GetPeerAddress()) {
			when = fmt.Sprintf("now, which leaves %s until the new one has caught up", r.without(old).margin())
		}
		if err := a.confirm(ctx, *replaceYes, fmt.Sprintf("%s=%s will join cell %s. %s %s.", name, address, r.place.Label(r.cell), removalOf(old), when)); err != nil {
			return err
		}
		return a.addMember(ctx, c, r, args[1], old)
	}))

	add(&cobra.Command{
		Use: "move-master [NAME]", Short: "Have the master hand over, to NAME or to any replica that is up", Example: "  chubbyctl member move-master r2",
	}, cobra.MaximumNArgs(1), a.moveMaster)

	timeout = add(&cobra.Command{
		Use: "wait", Short: "Wait until every replica is up and has a vote, and no change is under way", Example: "  chubbyctl member wait --timeout 10m",
	}, cobra.NoArgs, func(ctx context.Context, c *client.Client, r roll, _ []string) error {
		return a.awaitSettled(ctx, c, r, *timeout)
	}).Flags().Duration("timeout", 5*time.Minute, "how long to wait; with 0 it only looks")
	return cmd
}

// parseMember reads NAME=HOST[:PEERPORT].
func parseMember(text string) (name, address string, err error) {
	name, address, ok := strings.Cut(text, "=")
	if name = strings.TrimSpace(name); !ok || api.CheckCellName(name) != nil {
		return "", "", usagef("%.100q is not NAME=HOST or NAME=HOST:PEERPORT, with a name of ASCII letters, digits, '-', '_' and '.'", text)
	}
	address, err = hostport.Complete(address, defaultPeerPort)
	return name, address, err
}

func lastIsMember(n int) cobra.PositionalArgs {
	return cobra.MatchAll(cobra.ExactArgs(n), func(_ *cobra.Command, args []string) error {
		_, _, err := parseMember(args[n-1])
		return err
	})
}

func removalOf(m *chubbyv1.Member) string {
	return fmt.Sprintf("%s (%s, %s, at %s) will be removed for good", m.GetName(), roleOf(m), stateOf(m), m.GetPeerAddress())
}

// addMember takes text that parseMember accepts. old may be nil.
func (a *app) addMember(ctx context.Context, c *client.Client, r roll, text string, old *chubbyv1.Member) error {
	name, address, _ := parseMember(text)
	request := &chubbyv1.AddMemberRequest{Name: name, PeerAddress: address, Nonce: rand.Uint32(), Replaces: old.GetId()} //nolint:gosec // It need only differ.
	if err := r.change(ctx, c, func(master chubbyv1.RepairClient) error {
		_, err := master.AddMember(ctx, request)
		return err
	}); err != nil {
		return err
	}
	members := []string{name + "=" + address}
	for _, m := range r.members {
		if m.GetName() != name && !strings.EqualFold(m.GetPeerAddress(), address) && (m != old || len(r.members) == 1) {
			members = append(members, m.GetName()+"="+m.GetPeerAddress())
		}
	}
	slices.Sort(members)
	if len(r.members) == 1 && old == nil {
		a.notef("put --join --members %s in the settings of %s now: it will not start again with a list of one", strings.Join(members, ","), r.members[0].GetName())
	}
	if a.json {
		return writeJSON(a.stdout, map[string]string{"name": name, "cell": r.cell, "members": strings.Join(members, ",")})
	}
	a.notef("%s is a learner. Unless it is waiting already, start it with an empty --data, its --host and its --certs, and then run 'chubbyctl member wait'", name)
	if !r.place.Whole() {
		a.notef("it needs --partition %d too, and the --partitions and secret of the others", r.place.Index)
	}
	return a.printLine("chubbyd replica --join --name %s --cell-name %s --members %s", name, r.cell, strings.Join(members, ","))
}

func (a *app) removeMember(ctx context.Context, c *client.Client, r roll, name string, yes bool) error {
	m, err := r.named(name)
	if err != nil {
		return err
	}
	if err := a.confirm(ctx, yes, fmt.Sprintf("%s, which leaves cell %s with %s.", removalOf(m), r.place.Label(r.cell), r.without(m).margin())); err != nil {
		return err
	}
	if err := r.change(ctx, c, func(master chubbyv1.RepairClient) error {
		_, err := master.RemoveMember(ctx, &chubbyv1.RemoveMemberRequest{Id: m.GetId()})
		return err
	}); err != nil || !a.json {
		return err
	}
	return writeJSON(a.stdout, map[string]string{"name": name})
}

func (a *app) moveMaster(ctx context.Context, c *client.Client, r roll, args []string) error {
	if len(args) == 0 {
		i := slices.IndexFunc(r.members, func(m *chubbyv1.Member) bool {
			return roleOf(m) == "follower" && stateOf(m) == "up" && m.GetReplacedBy() == ""
		})
		if i < 0 {
			return api.Errorf(api.ErrConditionFailed, "no other replica is up and could be master")
		}
		args = []string{r.members[i].GetName()}
	}
	m, err := r.named(args[0])
	if err != nil {
		return err
	}
	if err := r.change(ctx, c, func(master chubbyv1.RepairClient) error {
		_, err := master.MoveMaster(ctx, &chubbyv1.MoveMasterRequest{Id: m.GetId()})
		return err
	}); err != nil {
		return err
	}
	if a.json {
		return writeJSON(a.stdout, map[string]string{"master": m.GetName()})
	}
	return a.printLine("%s", m.GetName())
}

func (a *app) awaitSettled(ctx context.Context, c *client.Client, r roll, timeout time.Duration) (err error) {
	deadline := time.Now().Add(timeout)
	for told := ""; r.unsettled() != ""; {
		if !time.Now().Before(deadline) {
			return api.Errorf(api.ErrUnavailable, "the cell has not settled in %v: %s", timeout, r.unsettled())
		}
		if reason := r.unsettled(); reason != told && !a.json {
			told = reason
			a.notef("waiting: %s", reason)
		}
		select {
		case <-ctx.Done():
		case <-time.After(settledPoll):
		}
		if r, err = callRoll(ctx, c, r.place); err != nil {
			return err
		}
	}
	return a.printRoll(r)
}

func (a *app) printRoll(r roll) error {
	type member struct {
		Name              string `json:"name"`
		Role              string `json:"role"`
		State             string `json:"state"`
		PeerAddress       string `json:"peer_address"`
		Address           string `json:"address"`
		Version           string `json:"version,omitempty"`
		DatabaseBytes     uint64 `json:"database_bytes,omitempty"`
		DatabaseUsedBytes uint64 `json:"database_used_bytes,omitempty"`
		ReplacedBy        string `json:"replaced_by,omitempty"`
	}
	var members []member
	rows := [][]string{{"NAME", "ROLE", "STATE", "PEER ADDRESS", "ADDRESS", "VERSION", "DATABASE"}}
	for _, m := range r.members {
		members = append(members, member{
			m.GetName(), roleOf(m), stateOf(m), m.GetPeerAddress(), m.GetAddress(), m.GetVersion(), m.GetDatabaseBytes(), m.GetDatabaseUsedBytes(), m.GetReplacedBy(),
		})
		state, database := stateOf(m), "-"
		if m.GetReplacedBy() != "" {
			state += ", giving way to " + m.GetReplacedBy()
		}
		if m.GetCurrent() {
			database = humanize.IBytes(m.GetDatabaseUsedBytes()) + " used of " + humanize.IBytes(m.GetDatabaseBytes())
		}
		rows = append(rows, []string{m.GetName(), roleOf(m), state, m.GetPeerAddress(), cmp.Or(m.GetAddress(), "-"), cmp.Or(m.GetVersion(), "-"), database})
	}
	if a.json {
		return writeJSON(a.stdout, members)
	}
	return a.printTable(rows)
}
