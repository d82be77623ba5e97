package main

import (
	"context"
	"fmt"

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
}

type replicaStatus struct {
	Name         string `json:"name"`
	Address      string `json:"address"`
	Reachable    bool   `json:"reachable"`
	AppliedIndex uint64 `json:"applied_index"`
}

func newCellStatus(r *chubbyv1.StatusResponse) cellStatus {
	s := cellStatus{
		Cell: r.GetCell(), Master: r.GetMaster(), Epoch: r.GetEpoch(),
		Sessions: r.GetSessions(), Handles: r.GetHandles(), Nodes: r.GetNodes(), Locks: r.GetLocks(),
		StoredBytes: r.GetStoredBytes(), QuotaBytes: r.GetQuotaBytes(), NoSpace: r.GetNoSpace(),
	}
	for _, replica := range r.GetReplicas() {
		s.Replicas = append(s.Replicas, replicaStatus{replica.GetName(), replica.GetAddress(), replica.GetReachable(), replica.GetAppliedIndex()})
	}
	return s
}

func (a *app) statusCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "status",
		Short: "Describe the cell and its replicas",
		Example: `  chubbyctl status
  chubbyctl status --json | jq -r .master`,
		Args:              cobra.NoArgs,
		ValidArgsFunction: cobra.NoFileCompletions,
		RunE: func(cmd *cobra.Command, _ []string) error {
			return a.withCell(cmd.Context(), func(ctx context.Context, c *client.Client) error {
				response, err := c.Status(ctx)
				if err != nil {
					return err
				}
				return a.printStatus(newCellStatus(response))
			})
		},
	}
}

func (a *app) printStatus(s cellStatus) error {
	if a.json {
		return writeJSON(a.stdout, s)
	}
	const mebibyte = 1 << 20
	rows := [][]string{
		{"cell", s.Cell},
		{"master", s.Master},
		{"epoch", decimal(s.Epoch)},
		{"sessions", decimal(s.Sessions)},
		{"handles", decimal(s.Handles)},
		{"nodes", decimal(s.Nodes)},
		{"locks", decimal(s.Locks)},
		{"stored", fmt.Sprintf("%.1f MiB of %.0f MiB", float64(s.StoredBytes)/mebibyte, float64(s.QuotaBytes)/mebibyte)},
	}
	if s.NoSpace != "" {
		rows = append(rows, []string{"no space", s.NoSpace})
	}
	rows = append(rows, nil, []string{"REPLICA", "ADDRESS", "STATE", "APPLIED"})
	for _, r := range s.Replicas {
		state, applied := "follower", decimal(r.AppliedIndex)
		switch {
		case r.Name == s.Master:
			state = "master"
		case !r.Reachable:
			state, applied = "unreachable", "-"
		}
		rows = append(rows, []string{r.Name, r.Address, state, applied})
	}
	return a.printTable(rows)
}
