package main

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/dustin/go-humanize"
	"github.com/spf13/cobra"

	"github.com/chubby/chubby/api/chubbyv1"
	"github.com/chubby/chubby/client"
)

// cellStatus is the output of status --json. The protocol's own JSON would quote the numbers.
type cellStatus struct {
	Cell        string          `json:"cell"`
	Master      string          `json:"master"`
	Epoch       uint64          `json:"epoch"`
	Sessions    uint64          `json:"sessions"`
	Handles     uint64          `json:"handles"`
	Nodes       uint64          `json:"nodes"`
	Locks       uint64          `json:"locks"`
	StoredBytes uint64          `json:"stored_bytes"`
	QuotaBytes  uint64          `json:"quota_bytes"`
	NoSpace     string          `json:"no_space,omitempty"`
	Replicas    []replicaStatus `json:"replicas"`
	// Partitions is set in a cell of several. The master, the epoch and the replicas above are then the first's that answers.
	Partitions []partitionStatus `json:"partitions,omitempty"`
	figures
}

type replicaStatus struct {
	Name         string `json:"name"`
	Address      string `json:"address"`
	Reachable    bool   `json:"reachable"`
	AppliedIndex uint64 `json:"applied_index"`
	// Lag is how many entries of the log it has yet to apply. It is null for a replica that cannot be reached.
	Lag *uint64 `json:"lag"`
}

func newCellStatus(r *chubbyv1.StatusResponse) cellStatus {
	s := cellStatus{
		Cell: r.GetCell(), Master: r.GetMaster(), Epoch: r.GetEpoch(),
		Sessions: r.GetSessions(), Handles: r.GetHandles(), Nodes: r.GetNodes(), Locks: r.GetLocks(),
		StoredBytes: r.GetStoredBytes(), QuotaBytes: r.GetQuotaBytes(), NoSpace: r.GetNoSpace(),
	}
	s.Partitions = newPartitionStatuses(r)
	var latest uint64
	for _, replica := range r.GetReplicas() {
		latest = max(latest, replica.GetAppliedIndex())
	}
	for _, replica := range r.GetReplicas() {
		status := replicaStatus{Name: replica.GetName(), Address: replica.GetAddress(), Reachable: replica.GetReachable(), AppliedIndex: replica.GetAppliedIndex()}
		if status.Reachable {
			status.Lag = new(latest - status.AppliedIndex)
		}
		s.Replicas = append(s.Replicas, status)
	}
	return s
}

func (a *app) statusCommand() *cobra.Command {
	return a.cellCommand(&cobra.Command{
		Use:   "status",
		Short: "Describe the cell, its servers, and what it holds and serves",
		Example: `  chubbyctl status
  chubbyctl status --json | jq -r .master`,
	}, 0, func(ctx context.Context, c *client.Client, _ []string) error {
		response, err := c.Status(ctx)
		if err != nil {
			return err
		}
		description, err := c.Describe(ctx)
		if err != nil {
			return err
		}
		s := newCellStatus(response)
		if s.figures = newFigures(description); a.json {
			return writeJSON(a.stdout, s)
		}
		return a.printTables(s.summaryRows(), s.partitionRows(), s.replicaRows(), s.serverRows(), s.mirrorRows(), s.useRows())
	})
}

func (s cellStatus) stored() string {
	return humanize.IBytes(s.StoredBytes) + " of " + humanize.IBytes(s.QuotaBytes)
}

func (s cellStatus) summaryRows() [][]string {
	failOver := "unknown: the master saw no earlier one"
	if s.FailOverMs != nil {
		failOver = span(*s.FailOverMs)
	}
	rows := [][]string{
		{"cell", s.Cell},
		{"master", s.Master},
		{"epoch", decimal(s.Epoch)},
		{"since fail-over", span(s.SinceFailOverMs)},
		{"fail-over took", failOver},
		{"stored", s.stored()},
	}
	if s.Partitions != nil {
		rows = slices.Delete(rows, 1, 3) // Each has its own master and epoch.
	}
	if s.NoSpace != "" {
		rows = append(rows, []string{"no space", s.NoSpace})
	}
	return rows
}

func (s cellStatus) replicaRows() [][]string {
	rows := [][]string{{"REPLICA", "ADDRESS", "STATE", "APPLIED", "LAG"}}
	if s.Partitions == nil {
		return appendReplicaRows(rows, "", s.Master, s.Replicas)
	}
	for index, p := range s.Partitions {
		rows = appendReplicaRows(rows, fmt.Sprint(index, "/"), p.Master, p.Replicas)
	}
	return rows
}

func appendReplicaRows(rows [][]string, prefix, master string, replicas []replicaStatus) [][]string {
	for _, r := range replicas {
		state, applied, lag := "unreachable", "-", "-"
		if r.Lag != nil {
			state, applied, lag = "follower", decimal(r.AppliedIndex), decimal(*r.Lag)
		}
		if r.Name == master {
			state = "master"
		}
		rows = append(rows, []string{prefix + r.Name, cmp.Or(r.Address, "-"), state, applied, lag})
	}
	return rows
}
